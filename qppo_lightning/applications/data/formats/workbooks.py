"""Workbooks and Parquet files as blocks of a grid."""

import datetime
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.grid import EXACT, Block, block_of
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.io.text import find_name

Rows = dict[int, list[str]]
HeaderTest = Callable[[Iterable[str]], bool]
"""Whether a row is the header of the table that is looked for."""
_TOP = 20


def read_workbook(
    raw: bytes, options: ReadOptions, notes: list[str], wanted: HeaderTest | None
) -> Block:
    """The named sheet, or else the one that holds the data: with a `wanted` header, if given."""
    sheet = options.sheet
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [own.name for own in book.sheets_metadata if own.typ == SheetTypeEnum.WorkSheet]
        if sheet and not find_name(sheet, sheets):
            raise InputError(f"there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
        names = [str(find_name(sheet, sheets))] if sheet else sheets
        read = {name: rows for name in names if (rows := _rows(book.get_sheet_by_name(name)))}
    except (CalamineError, OSError) as error:
        raise InputError(
            f"it is not a readable workbook ({error}). Save it again, without a password."
        ) from None
    if len(read) < 2:
        return block_of(next(iter(read.values()), {}))
    chosen, *others = candidates = _data_sheets(read, wanted)
    longest = max(candidates if wanted else read, key=lambda name: len(read[name]))
    if others:
        question = f"which of the sheets {', '.join(dict.fromkeys([*candidates, longest]))} to read"
        ask(question, "sheet=NAME")
        chosen = longest
    else:
        notes.append(f"Read the sheet {chosen}, of {', '.join(read)}; `sheet` overrides.")
    return block_of(read[chosen])


def _data_sheets(sheets: dict[str, Rows], wanted: HeaderTest | None) -> list[str]:
    """The sheets that could be meant. Notes, and small or undated summaries, are not."""
    tops = {name: list(itertools.islice(rows.values(), _TOP)) for name, rows in sheets.items()}
    if wanted and (named := [name for name, top in tops.items() if any(map(wanted, top))]):
        return named
    dated = [n for n, top in tops.items() if sum(is_date(t) for row in top for t in row[:_TOP]) > 2]
    sizes = {name: sum(map(len, rows.values())) for name, rows in sheets.items()}
    main = max(dated or sheets, key=sizes.__getitem__)
    return [
        name
        for name, size in sizes.items()
        if size > sizes[main] / (10 if name in (dated or sheets) else 1)
        or tops[name][0] == tops[main][0]
    ]


def _rows(sheet: CalamineSheet) -> Rows:
    """A cell that is merged over several rows stands in each of them."""
    rows = [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return {line: row for line, row in enumerate(rows, 1) if any(row)}


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(int(value)) if float(value).is_integer() else f"{EXACT}{value}"
    return re.sub("[\u200b\u200e\u200f\ufeff]", "", str(value))


def read_parquet(raw: bytes) -> Iterator[Block]:
    """The names of the columns as line 1, then the rows."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        check_limit(file.metadata.num_rows, "rows")
        check_limit(file.metadata.num_rows * file.metadata.num_columns, "cells")
        # pandas stores an unnamed index, and a header of two rows, under names like these.
        names = (re.sub(r"__index_level_\d+__", "", name) for name in file.schema_arrow.names)
        yield block_of({1: [re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name) for name in names]})
        line, size = 2, 0.0
        for batch in file.iter_batches(2**14):
            check_limit(size := size + batch.nbytes / 2**20, "MB")
            texts = list(map(_column_text, batch.schema, batch.columns))
            yield np.arange(line, line + len(batch)), texts
            line += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file of plain columns ({error}).") from None


def _column_text(field: Any, column: Any) -> Any:
    # pandas stores a period as a count, with its frequency in the type or else beside it.
    beside = json.loads((field.metadata or {}).get(b"ARROW:extension:metadata") or "{}")
    if frequency := getattr(field.type, "freq", beside.get("freq")):
        counts = getattr(column, "storage", column).fill_null(pd.NaT.value).to_numpy()
        column = pa.array(pd.PeriodIndex.from_ordinals(counts, freq=frequency).start_time)
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = pc.local_timestamp(column)
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        marked = pc.binary_join_element_wise(EXACT, text, "")
        text = pc.if_else(pc.match_substring(text, "."), marked, text)
    return text.fill_null("")
