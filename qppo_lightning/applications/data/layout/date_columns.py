"""Finds a grid's dates, and rewrites those that only a whole column shows to be dates."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.grid import (
    as_text,
    filled,
    first_rows,
    matches,
    per_value,
    sample,
)
from qppo_lightning.applications.data.parsing.dates import is_date, month_of
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly
from qppo_lightning.applications.data.parsing.vocabulary import DATE_ROLES, fold, role
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.io.text import find_name

TOP = 60  # rows in which a header is looked for
_WEEK_WORDS = ("week", "woche", "semaine", "semana", "settimana")
Period = tuple[int, int]


def find_dates(
    cells: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, int | None]:
    """The grid with its dates in one column, and that column if there is one."""
    rows = first_rows(cells, TOP)
    if (joined := _join_date_parts(cells, rows)) is not None:
        cells, rows = joined, first_rows(joined, TOP)
    top = dict(zip(cells, zip(*rows, strict=True), strict=True))
    words = {t for t in set().union(*rows) if t[:1] not in "0123456789" and role(t) in DATE_ROLES}
    named = [column for column in cells if not words.isdisjoint(top[column])]
    order = list(dict.fromkeys([*named, *cells]))
    if options.date_column:
        order = named = [c for c in cells if find_name(options.date_column, top[c])][:1]
        if not order:
            words = {cell for column in top.values() for cell in column if cell[:1].isalpha()}
            hint = suggest(options.date_column, words)
            raise InputError(f"there is no date_column {options.date_column!r}. {hint}")

    def holds_dates(column: int) -> bool:
        return mostly(cells[column], lambda cell: is_date(cell, counted=column in named))

    if dated := [c for c in [*order[:40], *order[40:][-5:]] if holds_dates(c)]:
        # Of "paid at" and "created at", the one that every row has
        least = 0.98 * max(filled(cells[column]).sum() for column in dated) - 3
        return cells, next(column for column in dated if filled(cells[column]).sum() >= least)
    if "%" not in (options.date_format or ""):
        for column in order[: len(named) + 3]:
            if (periods := _as_periods(cells[column], notes)) is not None:
                cells = cells.copy(deep=False)
                cells[column] = periods
                return cells, column
            if _is_unix_time(cells[column]):
                return cells, column
    for column in named:  # dates in some other spelling, which `date_format` can describe
        if options.date_column or mostly(
            cells[column], lambda cell: not is_number(cell) and any(map(str.isdigit, cell))
        ):
            return cells, column
    return cells, None


def clock_of(body: pd.DataFrame, headers: dict[int, str]) -> tuple[int, np.ndarray] | None:
    """A column that holds the time of day, and that time in each row."""
    for column in list(body)[:8]:
        compact = role(headers[column]) == "date"
        pattern = r"(\d\d?):(\d\d)(?::(\d\d))?[.\d]* ?([ap]m)?" + r"|(\d?\d)(\d\d)(\d\d)" * compact
        if all(re.fullmatch(pattern, cell.lower()) for cell in sample(body[column])):
            return column, per_value(body[column], _seconds, "timedelta64[s]")
    return None


def _seconds(cell: str) -> int:
    digits = re.findall(r"\d+", cell) if ":" in cell else re.findall(r"\d\d", cell.zfill(6))
    hour, minute, second = map(int, [*digits, 0, 0, 0][:3])
    if cell.lower().endswith("m"):
        hour = hour % 12 + 12 * cell.lower().endswith("pm")
    return 3600 * hour + 60 * minute + second


def _join_date_parts(cells: pd.DataFrame, top: list[tuple[str, ...]]) -> pd.DataFrame | None:
    """The grid with its columns for the year and week, or the year, month and day, as one."""
    for line, row in zip(cells.index, top, strict=False):
        if not any(role(t) == "year" for t in set(row) if t[:1].isalpha()):
            continue
        columns = {role(t): c for c, t in zip(cells, row, strict=True) if t[:1].isalpha()}
        weeks = [c for c, t in zip(cells, row, strict=True) if fold(t) in _WEEK_WORDS]
        if weeks and "year" in columns and matches(cells[weeks[0]].iloc[-2:], r"\d\d?$").any():
            if sum(role(t) == "date" for t in row) > 1:
                break
            joined = cells[columns["year"]] + "-W" + cells[weeks[0]].str.pad(2, fillchar="0")
            cells = cells.drop(columns=weeks[0])
            cells[columns["year"]] = as_text(joined.mask(cells.index == line, "date"), cells.index)
            return cells
        if {"year", "month"} <= set(columns) and "date" not in columns:
            first, *rest = (columns[part] for part in ("year", "month", "day") if part in columns)
            joined = cells[first].str.cat([cells[c] for c in rest], sep="-").str.strip("-")
            cells = cells.drop(columns=rest)
            cells[first] = as_text(joined.mask(cells.index == line, "date"), cells.index)
            return cells
    return None


def _is_unix_time(cells: pd.Series) -> bool:
    """Numbers from 1995 to 2039 that run one way, or start again for each of a few series."""
    found = [re.fullmatch(r"([89]\d{8}|[12]\d{9})(\d{3}){0,3}(\.0+)?", t) for t in sample(cells)]
    steps = np.sign(np.diff([int(match[1]) for match in found if match]))
    whole_column = len(steps) >= max(0.9 * len(found) - 4, 2)
    return whole_column and abs(steps.sum()) > 0.8 * np.abs(steps).sum()


def _as_periods(cells: pd.Series, notes: list[str]) -> pd.Series | None:
    """ISO dates for a column like 201901, 1-01 or Jan-19, if it steps by months or weeks."""
    if not mostly(cells, lambda cell: any(read(cell) for read, _ in _PERIODS)):
        return None
    distinct = [cell for cell in cells.unique().tolist() if re.search(r"\d", cell)]
    for read, unit in _PERIODS:
        a_year = 12 if unit == "months" else 53
        found = {t: p for t in distinct if (p := read(t)) and 1 <= p[1] <= a_year}
        steps = np.diff(sorted({year * a_year + part for year, part in found.values()}))
        unread = [cell for cell in distinct if cell not in found and len(cell) <= 8]
        if len(steps) >= 2 and np.median(steps) in (1, 3) and len(unread) <= len(found) // 20:
            iso = {t: f"{y}-{'W' * (a_year > 12)}{part:02}" for t, (y, part) in found.items()}
            example = next(iter(iso))
            notes.append(f"The dates are taken as {unit}: {example} is {iso[example]}.")
            return as_text(per_value(cells, lambda t, iso=iso: iso.get(t, t), object), cells.index)  # type: ignore[misc]
    return None


def _compact(cell: str) -> Period | None:
    found = re.fullmatch(r"(1[89]\d\d|20\d\d)(\d\d)", re.sub(r"\.0$|[,. \xa0](?=\d{3}$)", "", cell))
    return (int(found[1]), int(found[2])) if found else None


def _short(year_first: bool) -> Callable[[str], Period | None]:
    """Reads a month, by number or by name, beside a year without its century."""

    def read(cell: str) -> Period | None:
        if not (found := re.fullmatch(r"(\d\d?|[a-z]+)\.?[-/ ']+(\d\d?|[a-z]+)", fold(cell))):
            return None
        year, month = found.groups() if year_first else found.groups()[::-1]
        number = int(month) if month.isdigit() else month_of(month)
        if not (year.isdigit() and number):
            return None
        return datetime.datetime.strptime(year.zfill(2), "%y").year, number

    return read


_PERIODS = (
    (_compact, "months"),
    (_compact, "weeks"),
    (_short(year_first=True), "months"),
    (_short(year_first=False), "months"),
)
