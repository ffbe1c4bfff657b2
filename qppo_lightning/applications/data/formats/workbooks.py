"""Excel workbooks, new and old, and Parquet files as blocks of a grid."""

import datetime
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.grid import EXACT, Block, block_of, check_size
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.text import find_name

Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]
Rows = dict[int, list[str]]
HeaderTest = Callable[[Iterable[str]], bool]
"""Whether a row is the header of the table that is looked for."""
_TOP = 20


def read_workbook(
    raw: bytes, is_old: bool, options: ReadOptions, notes: list[str], wanted: HeaderTest | None
) -> Block:
    """The named sheet, or else the one that holds the data: with a `wanted` header, if given."""
    sheet = options.sheet
    try:
        sheets = _old_sheets(raw) if is_old else _new_sheets(raw)
        if sheet and not find_name(sheet, sheets):
            raise InputError(f"there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
        names = [str(find_name(sheet, sheets))] if sheet else list(sheets)
        read = {name: rows for name in names if (rows := _rows(sheets[name]()))}
    except InputError:
        raise
    except Exception as error:  # the libraries pass on whatever their zip and XML readers raise
        raise InputError(
            f"it is not a readable workbook ({error}). Save it again, without a password."
        ) from None
    if len(read) < 2:
        return block_of(next(iter(read.values()), {}))
    chosen, *others = candidates = _data_sheets(read, wanted)
    longest = max(candidates if wanted else read, key=lambda name: len(read[name]))
    if others or (options.guess and chosen != longest):
        question = f"which of the sheets {', '.join(dict.fromkeys([*candidates, longest]))} to read"
        ask(question, "sheet=NAME", chosen := longest, options, notes)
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


def _new_sheets(raw: bytes) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs write wrong ones
    return {page.title: lambda page=page: page.values for page in book.worksheets}  # type: ignore[misc]


def _old_sheets(raw: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows_of(page: Any) -> Callable[[], Iterable[Iterable[Any]]]:
        return lambda: (map(value, row) for row in page.get_rows())

    return {page.name: rows_of(page) for page in book.sheets()}


def _rows(values: Iterable[Iterable[Any]]) -> Rows:
    rows, cells = {}, 0
    for line, row in enumerate(values, 1):
        text = [_cell_text(value) for value in row]
        check_size(cells := cells + len(text) + 1)
        if any(text):
            rows[line] = text
    return rows


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(int(value)) if float(value).is_integer() else f"{EXACT}{value}"
    return "" if value is None else re.sub("[\u200b\u200e\u200f\ufeff]", "", str(value))


def read_parquet(raw: bytes, check_bytes: Callable[[int], None]) -> Iterator[Block]:
    """The names of the columns as line 1, then the rows."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        # pandas stores an unnamed index, and a header of two rows, under names like these.
        names = (re.sub(r"__index_level_\d+__", "", name) for name in file.schema_arrow.names)
        yield block_of({1: [re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name) for name in names]})
        line, size = 2, 0
        for batch in file.iter_batches(2**14):
            check_bytes(size := size + batch.nbytes)
            yield np.arange(line, line + len(batch)), [_column_text(c) for c in batch.columns]
            line += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file of plain columns ({error}).") from None


def _column_text(column: Any) -> Any:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = pc.local_timestamp(column)
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        marked = pc.binary_join_element_wise(EXACT, text, "")
        text = pc.if_else(pc.match_substring(text, "."), marked, text)
    return text.fill_null("")
