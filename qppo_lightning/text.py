"""Bytes to text, for every file that a user hands us, and figures as text."""

from __future__ import annotations

import codecs
import io
import re
from pathlib import Path

from qppo_lightning.errors import InputError

# UTF-32's marks begin like UTF-16's, so they are tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = "cp1252"
_CODE_PAGES = [_WESTERN, "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030"]
_WESTERN_SIGNS = set("€£¥°§\xa0–—’“”")


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The file's content, refused before it is read if it is missing or too large."""
    try:
        size = path.stat().st_size
        if size > limit_mb * 2**20:
            raise InputError(
                f"{path} is {size / 2**20:,.0f} MB, past the limit of {limit_mb} MB. "
                "Keep only the rows and columns that you need."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(raw: bytes, source: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain newlines, and the code page's name if it had to be guessed."""
    guessed = None
    encoding = encoding or _unicode_encoding(raw)
    if encoding is None:
        encoding = guessed = _code_page(raw)
    try:
        text = raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{source} is not {encoding} text ({error}). Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text.")
    return io.StringIO(text, newline=None).read(), guessed


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(raw: bytes) -> str:
    """Western Windows where it gives plausible words: a header is too short for statistics."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in raw[: 2**20].splitlines() if not line.isascii())
    western = sample.decode(_WESTERN, errors="replace")
    foreign = "".join(" " if char.isascii() or char in _WESTERN_SIGNS else char for char in western)
    if all(len(run) <= 2 and run.isalpha() and min(run) >= "À" for run in foreign.split()):
        return _WESTERN
    best = from_bytes(sample or raw, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def number(value: float) -> str:
    """A figure for a table: two decimals, or three significant digits if it is small."""
    if abs(value) >= 1:
        return f"{value:,.2f}"
    return f"{value:.3f}" if abs(value) >= 0.01 else f"{value:.2g}"


def safe_name(text: str) -> str:
    """Text as a file or artifact name."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("._")[:100]
