"""Text with a separator between its cells, as blocks of a grid."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qppo_lightning.applications.data.grid import Block, block_of
from qppo_lightning.applications.data.limits import LIMITS, check_limit
from qppo_lightning.applications.data.parsing.numbers import is_number
from qppo_lightning.errors import InputError

_INVISIBLE = "\u200b\u200e\u200f\ufeff"
_FIRST_BLOCK, _BLOCK = 2**15, 2**21
_LINES_IN_A_CELL = 20


def split_text(text: str, separator: str | None) -> tuple[Iterator[Block], str]:
    """The blocks, and the separator that was given, declared or found."""
    for mark in _INVISIBLE * (not text.isascii()):
        text = text.replace(mark, "")
    if declared := re.match(r'"?sep=(.)"?[,; \t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    separator = separator or _separator(text[: 2**20].split("\n"))
    if len(separator) != 1:
        raise InputError(f"`separator` must be one character or `tab`, not {separator!r}.")
    if len(text) > LIMITS["cells"]:  # a cell takes at least one character
        check_limit(text.count("\n") + text.count(separator) * (separator != " "), "cells")
    return _blocks(text, separator), separator


def _blocks(text: str, separator: str) -> Iterator[Block]:
    """Arrow reads the regular bulk of a file. Blocks with titles or odd rows are read by line."""
    start, line = 0, 1
    while start < len(text):
        end = text.find("\n", start + (_BLOCK if start else _FIRST_BLOCK)) + 1 or len(text)
        is_quoted = text.find('"', start, end) >= 0  # far faster than counting
        if is_quoted and text.count('"', start, end) % 2:  # the block may end within a quoted cell
            closing = re.compile(rf'(?:[^"\n]*\n){{0,{_LINES_IN_A_CELL}}}[^"\n]*"[^\n]*\n?')
            end = found.end() if (found := closing.match(text, end)) else end
        part = text[start:end]
        lines = np.arange(line, line + part.count("\n") + (part[-1] != "\n"))
        yield _regular(part, separator, lines) or _by_line(part, separator, line)
        start, line = end, line + len(lines)


def _regular(part: str, separator: str, lines: np.ndarray) -> Block | None:
    if separator == " " or not separator.isascii() or ('"' in part and f'{separator} "' in part):
        return None
    width = len(next(csv.reader([part[: part.find("\n")][:100_000]], delimiter=separator), []))
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(part.encode()),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=4 * len(part)
            ),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    regular = width and len(table) == len(lines)
    return (lines, [column.chunk(0) for column in table.columns]) if regular else None


def _by_line(part: str, separator: str, first: int) -> Block:
    reader = csv.reader(io.StringIO(part), delimiter=separator, skipinitialspace=True)
    rows, done = {}, 0
    try:
        for row in reader:
            # A cell may hold line breaks, as small print does. A stray quote swallows rows of data.
            if reader.line_num - done > 1 and any(_holds_rows(cell, separator) for cell in row):
                raise csv.Error("a quote is never closed")
            rows[first + done], done = row, reader.line_num
    except csv.Error as error:
        raise InputError(f"line {first + done}: {error}. Correct that line.") from None
    return block_of(rows)


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether most of a cell's later lines have a separator and a field that is a number."""
    lines = [line.split(separator) for line in cell.strip().split("\n", 1_000)[1:1_000]]
    data = [len(fields) > 1 and any(map(is_number, fields)) for fields in lines]
    return sum(data) > len(data) / 2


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
    numbers = [line for line in filled if line not in worded]
    plain = numbers and all(re.fullmatch(r"[-\d. ]+(,\d+)?", line) for line in numbers)
    return "\x1f" if worded and plain and "," not in worded[-1] else ","
