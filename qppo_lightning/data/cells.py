"""A CSV, TSV or xlsx file as a grid of text, indexed by line number."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.text import decode, read_bytes

MAX_MEGABYTES = 100
MAX_CELLS = 20_000_000
EXACT = "\x00"
"""Precedes a number that a workbook stored as one, and so has no spelling to decide."""

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
Rows = dict[int, list[str]]


@dataclass
class Grid:
    cells: pd.DataFrame
    separator: str | None


def read_grid(path: Path, options: ReadOptions, notes: list[str]) -> Grid:
    raw = read_bytes(path, MAX_MEGABYTES)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    separator = None
    if raw.startswith(b"PK\x03\x04"):
        rows = _workbook_rows(raw, path, options.sheet, notes)
    else:
        text, guessed = decode(raw, path, options.encoding)
        if guessed:
            notes.append(
                f"The file is not Unicode and was read as {guessed}; `encoding` overrides."
            )
        rows, separator = _text_rows(text, path, options.separator)
    rows = {line: row for line, row in rows.items() if any(row)}
    if not rows:
        raise InputError(f"{path} is empty.")
    width = max(map(len, rows.values()))
    _check_size(len(rows) * width, path)
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    cells = pd.DataFrame(padded, index=list(rows), dtype=object)
    return Grid(cells.loc[:, (cells != "").any()], separator)


def _check_size(cells: int, path: Path) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{path} is past the limit of {MAX_CELLS:,} cells. "
            "Keep only the rows and columns that you need."
        )


def _text_rows(text: str, path: Path, separator: str | None) -> tuple[Rows, str]:
    lines = text.translate(_INVISIBLE).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    separator = separator or _separator(lines)
    if len(separator) != 1:
        raise InputError(f"`separator` must be one character or `tab`, not {separator!r}.")
    _check_size(len(lines) + text.count(separator) * (separator != " "), path)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            if reader.line_num > line + 3:
                raise csv.Error("a quote is never closed")
            rows[line], line = [_bare(cell) for cell in row], reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Correct that line.") from None
    return rows, separator


def _bare(cell: str) -> str:
    """Without padding, or the marks with which spreadsheets keep a cell as text."""
    cell = cell.strip()
    if cell[:1] in ("=", "'"):
        return cell.removeprefix("=").strip("\"'")
    return cell


def _separator(lines: list[str]) -> str:
    filled = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines[:400] if line.strip()]
    sample = [line for line in filled if re.search(r"\d", line)] or filled
    for mark in "\t;|":
        if sum(mark in line for line in sample) > len(sample) / 2:
            return mark
    spaced = sum(bool(re.match(r"\d+[-./]\d+[-./]\d+ +[-\d.,]+( |$)", line)) for line in sample)
    if spaced > len(sample) / 2:
        return " "
    # A lone column of decimal commas has no comma in its header.
    worded = [line for line in filled if re.search(r"[^\W\d]", line)]
    plain = all(re.fullmatch(r"[-\d. ]+(,\d+)?", line) for line in filled if line not in worded)
    return "\x1f" if worded and plain and "," not in worded[-1] else ","


def _workbook_rows(raw: bytes, path: Path, sheet: str | None, notes: list[str]) -> Rows:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > 5 * MAX_MEGABYTES * 2**20:
            raise InputError(f"{path} unpacks past the limit of {5 * MAX_MEGABYTES} MB.")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        if sheet and sheet not in book.sheetnames:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
        sheets: dict[str, Rows] = {}
        for page in [book[sheet]] if sheet else book.worksheets:
            page.reset_dimensions()  # some programs write wrong ones
            rows, cells = sheets.setdefault(page.title, {}), 0
            for line, row in enumerate(page.iter_rows(values_only=True), 1):
                _check_size(cells := cells + len(row) + 1, path)
                if any(value is not None for value in row):
                    rows[line] = [_cell_text(value) for value in row]
        name = max(sheets, key=lambda title: len(sheets[title]))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable xlsx file ({error}). Save it again.") from None
    if sum(map(bool, sheets.values())) > 1:
        notes.append(f"Read the longest sheet, {name}, of {', '.join(sheets)}; `sheet` overrides.")
    return sheets[name]


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(int(value)) if float(value).is_integer() else f"{EXACT}{value}"
    return "" if value is None else _bare(str(value).translate(_INVISIBLE))
