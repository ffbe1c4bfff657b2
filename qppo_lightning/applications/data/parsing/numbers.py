"""Numbers as people spell them. The decimal mark is decided per column, from all its values."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qppo_lightning.applications.data.grid import EXACT, by_column, sample, stacked
from qppo_lightning.applications.data.parsing.vocabulary import CURRENCIES
from qppo_lightning.errors import InputError

_MISSING = {
    *("", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "n.d.", "k.a.", "nan"),
    *("null", "none", "<na>", "#n/a", "#nv", "#n/d", "#n/a n/a", "\\n"),
}
_UNIT = (
    rf"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪]|{'|'.join(CURRENCIES)}|GBp|GBX|zł|Kč|Ft|kr\.?|Fr\.|pcs|Stk\.?|%)"
)
_DECORATION = re.compile(rf"^([-+(]?)\s*{_UNIT}\s*|\s*{_UNIT}(?=\)?$)")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))")
_SPELLINGS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{group}\d\d)*(?:\{group}\d{{3}})+)(?:\{decimal}\d*)?"
        rf"|\{decimal}\d+)(?:[eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


@functools.lru_cache(maxsize=2**16)
def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can spell it."""
    if cell.startswith(EXACT):
        return dict.fromkeys(_SPELLINGS, float(cell[1:]))
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if not text.replace(".", "").replace(",", "").isdigit():
        text = _DECORATION.sub(lambda match: match[1] or "", text)
        text = _SPACED_GROUP.sub("", text)
        text = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)  # accountants' negatives
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def roughly(cells: pd.DataFrame) -> pd.DataFrame:
    """Numbers that are good enough to tell what a column is. What is none becomes NaN."""

    def column(values: pd.Series) -> list[float]:
        readings = [_readings(cell) for cell in values.tolist()]
        mark = max(_SPELLINGS, key=lambda mark: sum(mark in found for found in readings))
        return [found.get(mark, np.nan) for found in readings]

    return pd.DataFrame({name: column(cells[name]) for name in cells}, cells.index)


def is_whole(cells: pd.Series) -> bool:
    """Whether a sample of a column's numbers are all whole."""
    return bool((roughly(pd.DataFrame({0: sample(cells)}))[0].fillna(0) % 1 == 0).all())


def mostly(cells: pd.Series, test: Callable[[str], bool]) -> bool:
    """Whether at least half of a column's values pass a test."""
    given = [cell for cell in sample(cells) if not is_missing(cell)]
    given = given or [cell for cell in cells.unique().tolist() if not is_missing(cell)]
    return _half_pass(given, test)


def numeric_columns(cells: pd.DataFrame, sampled: dict[int, list[str]]) -> list[int]:
    """The columns that are `mostly` numbers, given their `samples`."""
    missing, test, numeric = functools.cache(is_missing), functools.cache(is_number), []
    for column in cells:
        given = list(itertools.filterfalse(missing, sampled[column]))
        if _half_pass(given, test) if given else mostly(cells[column], test):
            numeric.append(column)
    return numeric


def _half_pass(given: list[str], test: Callable[[str], bool]) -> bool:
    given = given[:: 1 + len(given) // 50]
    return bool(given) and sum(map(test, given)) >= len(given) / 2


def parse_columns(
    body: pd.DataFrame,
    names: dict[int, str],
    decimal: str | None,
    separator: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """The named columns as floats, with NaN for a missing value."""
    text = stacked(body if list(names) == list(body) else body[list(names)])
    values, proven = _plain_columns(text, list(names), decimal)
    undecided = {}
    for column in [column for column in names if column not in values]:
        readings = _read_column(body[column], names[column], decimal)
        first, *other = readings.values()
        values[column] = first
        if not other:
            proven.update(readings)
        elif not first.equals(other[0]):
            undecided[column] = readings
    if undecided and not proven:  # the columns that go unused may still show the convention
        spellings = (_readings(cell) for cell in body.head(200).to_numpy(object).flat)
        proven = {mark for marks in spellings if len(marks) == 1 for mark in marks}
    for column, readings in undecided.items():
        mark = next(iter(proven)) if len(proven) == 1 else None
        mark = mark or _settle(body[column], readings, names[column], separator, notes)
        values[column] = readings[mark]
    table = np.array([values[column] for column in names]).reshape(len(names), len(body))
    return pd.DataFrame(table.T, body.index, list(names))


def _read_column(cells: pd.Series, name: str, decimal: str | None) -> dict[str, pd.Series]:
    """The column under each decimal mark that fits every one of its values."""
    marks = {decimal} if decimal else set(_SPELLINGS)
    codes, distinct = pd.factorize(cells)
    table = {mark: np.full(len(distinct), np.nan) for mark in _SPELLINGS}
    for code, cell in enumerate(distinct.tolist()):
        if is_missing(cell):
            continue
        readings = _readings(cell)
        marks &= {mark for mark, value in readings.items() if np.isfinite(value)}
        if not marks:
            cause = "has another decimal mark than the rest" if readings else "is not a number"
            raise InputError(
                f"line {(cells == cell).idxmax()}: {cell!r} in column {name} {cause}. "
                "Correct it, or leave the cell empty."
            )
        for mark in marks:
            table[mark][code] = readings[mark]
    return {mark: pd.Series(table[mark][codes], cells.index) for mark in sorted(marks)}


def _plain_columns(
    text: Any, columns: list[int], decimal: str | None
) -> tuple[dict[int, Any], set[str]]:
    """The usual cases of `stacked` columns, read fast, and the mark that they prove.

    Those are bare digits, which prove none, and bare numbers of which one proves the point.
    """
    rows = len(text) // max(len(columns), 1)
    try:
        bare = pc.utf8_ltrim(text, EXACT)
        empty = pc.equal(bare, "")
        numbers = by_column(pc.if_else(empty, None, bare).cast(pa.float64()), rows)
    except pa.ArrowInvalid:
        if not (half := len(columns) // 2):
            return {}, set()
        left, marks = _plain_columns(text[: half * rows], columns[:half], decimal)
        right, more = _plain_columns(text[half * rows :], columns[half:], decimal)
        return left | right, marks | more
    digits = pc.and_(pc.ascii_is_decimal(text), pc.less(pc.binary_length(text), 16))
    whole = by_column(pc.or_(digits, empty), rows).all(1)
    finite = (np.isfinite(numbers) | by_column(empty, rows)).all(1)
    pointed = np.zeros_like(whole)
    for place in np.flatnonzero(~whole & finite & (decimal != ",")):
        first = text.slice(place * rows, min(rows, 20)).to_pylist()
        pointed[place] = any(t.startswith(EXACT) or set(_readings(t)) == {"."} for t in first)
    values = {columns[place]: numbers[place] for place in np.flatnonzero(whole | pointed)}
    return values, {"."} if pointed.any() else set()


def _settle(
    cells: pd.Series,
    readings: dict[str, pd.Series],
    name: str,
    separator: str | None,
    notes: list[str],
) -> str:
    """The mark of a column whose every mark has three digits after it, like 1.234."""
    differs = (readings["."] != readings[","]) & readings["."].notna()
    line = differs.idxmax()
    as_decimal, as_thousands = sorted(readings, key=lambda mark: abs(readings[mark][line]))
    unmarked = readings["."][~differs].abs()
    mark = None
    if unmarked.max() >= 1000:  # thousands are written without a mark here
        mark = as_decimal
    elif unmarked.max() >= 100 and readings[as_decimal][differs].abs().min() < unmarked.max() / 100:
        mark = as_thousands  # 987 beside 1.012
    elif separator == ",":
        mark = "."
    if mark is None:
        raise InputError(
            f"line {line}: {cells[line]!r} in column {name} is ambiguous. It could be "
            f"{readings[as_decimal][line]:g} or {readings[as_thousands][line]:g}, and no other "
            "value settles it. Set decimal=. or decimal=, (env.decimal in training)."
        )
    if mark == as_thousands:
        notes.append(
            f"{name}: read {cells[line]} as {readings[mark][line]:g}; `decimal` overrides."
        )
    return mark
