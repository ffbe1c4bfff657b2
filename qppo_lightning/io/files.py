"""Writes that a crash cannot leave half done, and reads that execute nothing."""

import io
import json
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qppo_lightning.errors import InputError
from qppo_lightning.runs.migrations import FORMAT_VERSION, migrate_json, migrate_tensors

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Spreadsheets also split at semicolons and tabs, which the csv module would leave unquoted.
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


class DamagedFileError(InputError):
    """A stored file that is cut short, corrupt, or not one of ours."""


def write_atomically(path: Path, content: bytes | str) -> None:
    """The path holds the old content or the new, whenever the process is killed."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if os.path.exists(partial):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_json(path: Path, content: dict[str, Any], indent: int | None = 2) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_atomically(path, json.dumps(versioned, indent=indent, ensure_ascii=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError) as error:
        raise DamagedFileError(f"{path} cannot be read: {error}") from None
    return migrate_json(content, path)


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    import torch

    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def read_tensors(path: Path) -> dict[str, Any]:
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch skips the checksums
        content = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except OSError as error:
        raise DamagedFileError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception:  # a damaged pickle can raise nearly anything
        content = None
    if not (isinstance(content, dict) and "format_version" in content):
        raise DamagedFileError(f"{path} is damaged, or holds more than tensors and plain values.")
    return migrate_tensors(content, path)


def csv_line(cells: Iterable[object]) -> str:
    """A row for a spreadsheet, in which no text can be taken for a formula."""
    return ",".join(map(_csv_cell, cells)) + "\n"


def _csv_cell(cell: object) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = csv_line(header) + "".join(map(csv_line, rows))
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))  # for Excel
