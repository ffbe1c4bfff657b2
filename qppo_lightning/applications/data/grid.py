"""A grid: a file's cells as columns of text, indexed by line number.

The columns are Arrow strings, so that a million rows cost no Python objects. Work on single cells
goes through `per_value` or a `sample`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.errors import InputError

EXACT = "\x00"
"""Precedes a number that the file stored as one, and so has no spelling to decide."""

_TEXT = pd.ArrowDtype(pa.string())
_SAMPLE = 200
_MAY_BE_PADDING = np.isin(range(256), [*b" \t\n='", *range(128, 256)])
Block = tuple[Any, list[Any]]
"""Line numbers, and an Arrow array for each column."""


def block_of(rows: dict[int, list[str]]) -> Block:
    """Rows by their line number, padded to one width."""
    width = max(map(len, rows.values()), default=0)
    check_limit(len(rows) * width, "cells")
    padded = (row + [""] * (width - len(row)) for row in rows.values())
    return list(rows), [pa.array(column, pa.string()) for column in zip(*padded, strict=True)]


def make_grid(blocks: Iterable[Block]) -> pd.DataFrame:
    """The blocks below each other, without padding, empty rows or empty columns."""
    kept = [(lines, [_bare(column) for column in columns]) for lines, columns in blocks if columns]
    width = max((len(columns) for _, columns in kept), default=0)
    check_limit(width * sum(len(lines) for lines, _ in kept), "cells")
    table = {}
    for index in range(width):
        parts = [c[index] if index < len(c) else pa.repeat("", len(lines)) for lines, c in kept]
        if pc.max(pc.binary_length(column := pa.chunked_array(parts))).as_py():
            table[index] = pd.arrays.ArrowExtensionArray(column)
    if not table:
        raise InputError("the file is empty.")
    cells = pd.DataFrame(table, np.concatenate([lines for lines, _ in kept]), copy=False)
    has_text = np.zeros(len(cells), bool)
    for index in table:
        if (has_text := has_text | filled(cells[index])).all():
            break
    return rows_where(cells, has_text)


def _bare(column: Any) -> Any:
    """Without padding, or the marks with which spreadsheets keep a cell as text."""
    first, last = _edge_bytes(column)
    if not (_MAY_BE_PADDING[first].any() or _MAY_BE_PADDING[last].any()):
        return column
    column = pc.utf8_trim(column, " \t\n\xa0\u202f\u3000")
    marked = pc.match_substring_regex(column, r"""^('|="|=[-+]?[0-9.,]+$)""")
    if pc.any(marked).as_py():
        return pc.if_else(marked, pc.utf8_trim(pc.utf8_ltrim(column, "="), "\"'"), column)
    return column


def _edge_bytes(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last byte of each cell. An empty cell gives those of its neighbours."""
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    content = np.frombuffer(data or b"?", np.uint8)
    return content.take(ends[:-1], mode="clip"), content.take(ends[1:] - 1, mode="clip")


def as_text(values: Any, index: pd.Index) -> pd.Series:
    """A column for a grid."""
    return pd.Series(values, index, _TEXT)


def filled(cells: pd.Series) -> np.ndarray:
    """Which cells are not empty."""
    return pc.binary_length(pa.array(cells)).to_numpy(False) > 0


def matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Which cells begin with a regular expression, in the syntax of RE2."""
    return pc.match_substring_regex(pa.array(cells), f"^(?:{pattern})").to_numpy(False)


def begins_with(cells: pd.Series, characters: str) -> np.ndarray:
    """Which cells begin with one of these characters. It is far faster than `matches`."""
    wanted = np.zeros(256, bool)
    wanted[[character.encode()[0] for character in characters]] = True
    array = pa.array(cells)
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    return np.concatenate([wanted[_edge_bytes(chunk)[0]] for chunk in chunks]) & filled(cells)


def per_value(cells: pd.Series, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
    """A function of every cell, worked out once for each distinct one."""
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct.tolist()], dtype)[codes]


def sample(cells: pd.Series) -> list[str]:
    """Some hundreds of cells from all over a column, in order."""
    if len(cells) < 50 * _SAMPLE:
        return pa.array(cells).to_numpy(False)[:: max(1, len(cells) // _SAMPLE)].tolist()
    array = pa.array(cells)  # a slice with a step would first join all its chunks
    return [array[row].as_py() for row in range(0, len(cells), len(cells) // _SAMPLE)]


def samples(cells: pd.DataFrame) -> dict[int, list[str]]:
    """The `sample` of each column."""
    if cells.shape[1] < len(cells):
        return {name: sample(column) for name, column in cells.items()}
    sampled = by_column(stacked(cells), len(cells))[:, :: max(1, len(cells) // _SAMPLE)]
    return dict(zip(cells, sampled.tolist(), strict=True))


def stacked(cells: pd.DataFrame, rows: int | None = None) -> Any:
    """The first `rows` of one column after another, as one Arrow array.

    pandas takes far longer to hand out a short column than Arrow takes to work on it.
    """
    cells = cells if all(kind == _TEXT for kind in cells.dtypes) else cells.astype(_TEXT)
    columns = (column.array.__arrow_array__().slice(0, rows) for _, column in cells.items())
    return pa.chunked_array([chunk for own in columns for chunk in own.chunks], pa.string())


def by_column(values: Any, rows: int) -> np.ndarray:
    """A value for each of the `stacked` cells, as [columns, rows]."""
    return values.to_numpy(False).reshape(-1, max(rows, 1))


def first_rows(cells: pd.DataFrame, count: int) -> list[tuple[str, ...]]:
    """The top of a grid as text."""
    if not (rows := min(count, len(cells))):
        return []
    return list(map(tuple, by_column(stacked(cells, rows), rows).T.tolist()))


def rows_where(cells: pd.DataFrame, wanted: np.ndarray) -> pd.DataFrame:
    """The wanted rows. Where they follow each other, as is usual, nothing is copied."""
    rows = np.flatnonzero(wanted)
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return cells.iloc[rows[0] : rows[-1] + 1]
    return cells.iloc[rows]
