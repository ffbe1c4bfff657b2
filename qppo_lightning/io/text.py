"""Bytes to text, for every file that a user hands us, and figures as text."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import chardetng_py
import webencodings

from qppo_lightning.errors import InputError

_SAMPLE_BYTES = 2**18  # the detector reads a few megabytes a second


def list_files(given: str | os.PathLike[str] | Sequence[str]) -> list[Path]:
    """One file, a list of them, or those in a folder that are not hidden."""
    files = []
    for name in [given] if isinstance(given, str | os.PathLike) else given:
        path = Path(name).expanduser()
        inside = sorted(path.iterdir()) if path.is_dir() else []
        files += [p for p in inside if p.is_file() and p.name[0] not in ".~"] or [path]
    return files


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


def decode(raw: bytes, source: Path, encoding: str | None = None) -> tuple[str, str]:
    """The text with plain newlines, and its encoding: as given, or as a browser would tell it."""
    try:
        if encoding:
            text = raw.decode(encoding)
        else:
            encoding = chardetng_py.detect(_beyond_ascii(raw), allow_utf8=True)
            text, used = webencodings.decode(raw, encoding, "strict")
            encoding = used.codec_info.name
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{source} is not {encoding} text ({error}). Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def _beyond_ascii(raw: bytes) -> bytes:
    """Whole lines, from the first that could tell encodings apart."""
    if raw.isascii() or not (first := re.search(rb"[\x80-\xff]", raw)):
        return b""
    start = raw.rfind(b"\n", 0, first.start()) + 1
    return raw[start : raw.find(b"\n", first.start() + _SAMPLE_BYTES) + 1 or None]


def find_name(typed: str, names: Iterable[str]) -> str | None:
    """The one name that was meant, whatever blanks or letter case were typed."""

    def plain(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    known = set(names)
    matches = [typed] if typed in known else [n for n in known if plain(n) == plain(typed)]
    return matches[0] if len(matches) == 1 else None


def number(value: float) -> str:
    """A figure for a table: two decimals, or three significant digits if it is small."""
    if abs(value) >= 1:
        return f"{value:,.2f}"
    return f"{value:.3f}" if abs(value) >= 0.01 else f"{value:.2g}"


def safe_name(text: str) -> str:
    """Text as a file or artifact name."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("._")[:100]


def numbered(name: str, index: int) -> str:
    """The name of one among several: `limit`, `limit_2` and so on."""
    return f"{name}_{index + 1}" if index else name


def span(interval: list[float]) -> str:
    return " to ".join(map(number, interval))
