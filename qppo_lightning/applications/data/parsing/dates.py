"""Dates as people spell them. Their order is decided per column, from all its values."""

import datetime
import functools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qppo_lightning.applications.data.grid import EXACT, as_text, per_value, sample
from qppo_lightning.applications.data.parsing.vocabulary import fold
from qppo_lightning.errors import InputError

# In the languages of `vocabulary` and the Nordic ones. A name may be cut to three letters or more.
_MONTHS = (
    "january januari janvier janeiro janner enero gennaio stycznia styczen",
    "february februari fevrier febrero febbraio fevereiro lutego luty",
    "march marz maerz mars marts marzo marco marca marzec maart mrt mrz",
    "april aprile avril abril kwietnia kwiecien",
    "mayo maio maggio mei maja",
    "june junio junho juin giugno czerwca czerwiec",
    "july julio julho juillet luglio lipca lipiec",
    "augustus augusti aout agosto sierpnia sierpien",
    "september septembre septiembre setiembre settembre setembro wrzesnia wrzesien",
    "october oktober octobre octubre ottobre outubro pazdziernika",
    "november novembre noviembre novembro listopada",
    "december dezember decembre diciembre dicembre dezembro desember grudnia grudzien",
)
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(?:(?<=\d)t|[\s,]+)(\d\d?)[:h](\d\d)(?::(\d\d))?(?:[.,]\d+)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(?:[a-z]{1,4})?\s*(?:[-+]\d\d(?::?\d\d)?)?(?=$|\s\d{4}$)"
)
_ORDERS = ("ymd", "dmy", "mdy")
_FEW_DATES, _FAR_DAYS = 3, 90
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
_UNIX_EPOCH = datetime.datetime(1970, 1, 1)


class _Spelling(NamedTuple):
    readings: dict[str, datetime.datetime]
    dotted: bool = False


def is_date(cell: str, counted: bool = False) -> bool:
    """`counted` admits Excel's day numbers and Unix times, which only a header tells from data."""
    return bool(_spelling(cell, counted).readings)


def without_clock(cells: pd.Series) -> pd.Series:
    """The cells up to any time of day at their end, which leaves few distinct ones in a log."""
    pattern = r"[T ,]+\d\d?:\d\d[\d:.,]* ?([AaPp]\.? ?[Mm]\.?)? ?(Z|UTC)?([-+][\d:]+)?$"
    starts = {found.start() for cell in sample(cells) if (found := re.search(pattern, cell))}
    if not starts:
        return cells
    text = pa.array(cells)
    if len(starts) == 1:  # all times begin at one place, as after ISO dates, where a cut is faster
        cut = starts.pop()
        head = pc.dictionary_encode(pc.utf8_slice_codeunits(text, 0, cut + 4))
        head = head.combine_chunks() if isinstance(head, pa.ChunkedArray) else head
        timed = pc.match_substring_regex(head.dictionary, r"[T ]\d\d?:\d?$").take(head.indices)
        days = pc.utf8_slice_codeunits(head.dictionary, 0, cut).take(head.indices)
        return as_text(pc.if_else(timed, days, text), cells.index)
    return as_text(pc.replace_substring_regex(text, pattern, ""), cells.index)


def month_of(word: str) -> int | None:
    """The number of a month's name or abbreviation, in lower case."""
    return _MONTH_OF.get(word)


def parse_dates(cells: pd.Series, date_format: str | None) -> pd.Series:
    """The local date and time as written. Time zones are dropped, never converted."""
    if date_format and date_format not in _ORDERS:
        return _with_format(cells, date_format)
    codes, distinct = pd.factorize(cells)
    spellings = {cell: _spelling(cell, True) for cell in distinct.tolist()}
    orders = {date_format} if date_format else set(_ORDERS)
    for cell, spelling in spellings.items():
        orders &= set(spelling.readings)
        if not orders:
            cause = "orders day and month unlike the rest" if spelling.readings else "is not a date"
            raise InputError(
                f"line {(cells == cell).idxmax()}: {cell!r} {cause}. "
                "Correct it, or set date_format."
            )
    if {"dmy", "mdy"} <= orders and any(spelling.dotted for spelling in spellings.values()):
        orders.remove("mdy")  # no country writes month.day.year
    if all(len(set(spelling.readings.values())) == 1 for spelling in spellings.values()):
        orders = {min(orders)} if spellings else orders  # they all agree
    readings = [
        pd.Series(
            pd.DatetimeIndex([s.readings[order] for s in spellings.values()])[codes], cells.index
        )
        for order in sorted(orders)
    ]
    # 24-01-02 can be read with the day as the year, but then days lie years apart.
    spans = [reading.max() - reading.min() for reading in readings]
    longest = max(5 * min(spans), pd.Timedelta(days=366))
    first, *others = (r for r, span in zip(readings, spans, strict=True) if span <= longest)
    for other in others:
        if not first.equals(other):
            line = (first != other).idxmax()
            raise InputError(
                f"line {line}: the date {cells[line]!r} is ambiguous. It could be "
                f"{first[line]:%d %B %Y} or {other[line]:%d %B %Y}, and no other date settles it. "
                f"Set date_format to {' or '.join(sorted(orders))} (env.date_format in training)."
            )
    return first


def _with_format(cells: pd.Series, date_format: str) -> pd.Series:
    def parse(cell: str) -> datetime.datetime:
        try:
            return datetime.datetime.strptime(cell, date_format).replace(tzinfo=None)
        except (ValueError, re.error):
            line = (cells == cell).idxmax()
            raise InputError(
                f"line {line}: {cell!r} does not fit date_format={date_format}. "
                "Give dmy, mdy, ymd or a format like %d.%m.%Y."
            ) from None

    return pd.Series(per_value(cells, parse, "datetime64[us]"), cells.index)


@functools.lru_cache(maxsize=2**16)
def _spelling(cell: str, counted: bool) -> _Spelling:
    text, clock = fold(cell.removeprefix(EXACT)), datetime.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=int(time[3] or 0))
        text = text.replace(time[0], "")
    if counted and (moment := _counted(text)):
        return _Spelling(dict.fromkeys(_ORDERS, moment))
    readings = {}
    for order, (year, month, day) in _fields(text).items():
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            full = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
            try:
                if 1800 <= full <= 2200:
                    readings[order] = datetime.datetime(full, int(month), int(day)) + clock
            except ValueError:
                continue
    if list(readings) == ["ymd"] and re.search(r"\d{4}", text):  # fits beside any other spelling
        readings = dict.fromkeys(_ORDERS, readings["ymd"])
    return _Spelling(readings, bool(re.search(r"\d\. ?\d+\.", text)))


def _fields(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day under each order that the text allows."""
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return {"ymd": (compact[1], compact[2], compact[3])}
    if week := re.fullmatch(r"([12]\d{3})-?w(\d\d)", text):
        first = datetime.date.fromisocalendar(int(week[1]), 1, 1)
        monday = first + datetime.timedelta(weeks=int(week[2]) - 1)
        return {"ymd": (str(monday.year), str(monday.month), str(monday.day))}
    numbers = re.findall(r"[0-9]+", text)
    words = re.findall(r"[a-z]+", text)
    # The last such word is the month: "mar." also stands for the weekday Tuesday.
    months = [month for w in words if (month := month_of(w))]
    if months and len(numbers) == 2:
        day, year = sorted(numbers, key=lambda number: len(number) == 4)
        return dict.fromkeys(_ORDERS, (year, str(months[-1]), day))
    if months and [len(number) for number in numbers] == [4]:
        return {"ymd": (numbers[0], str(months[-1]), "1")}
    if re.fullmatch(r"\d{4}[-/m]\d\d?|\d\d?/\d{4}", text):
        month, year = sorted(numbers, key=len)
        return {"ymd": (year, month, "1")}
    if len(numbers) == 3 and re.search(r"\d([-/.]) ?\d+\1 ?\d|\d[年\u1102]", text):
        a, b, c = numbers
        return {"ymd": (a, b, c), "dmy": (c, b, a), "mdy": (c, a, b)}
    return {}


def _counted(text: str) -> datetime.datetime | None:
    if re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", text):
        return _EXCEL_EPOCH + datetime.timedelta(days=float(text.replace(",", ".")))
    if unix := re.fullmatch(r"(\d{9,10})(\d{3}){0,3}(\.\d+)?", text):  # seconds, down to nano
        return _UNIX_EPOCH + datetime.timedelta(seconds=int(unix[1]))
    return None


def check_outliers(dates: pd.Series) -> None:
    """Refuse a date or two that lie far from all others, as a mistyped year puts them."""
    days = np.unique(np.asarray(dates.unique()).astype("datetime64[D]"))
    gaps = np.diff(days).astype(int)
    if len(gaps) < 4 * _FEW_DATES:
        return
    far = gaps > max(_FAR_DAYS, 3 * gaps[_FEW_DATES:-_FEW_DATES].max())
    if far.any():
        early, late = np.flatnonzero(far[:_FEW_DATES]), np.flatnonzero(far[-_FEW_DATES:])
        first = days[early[-1] + 1 if len(early) else 0]
        last = days[late[0] - _FEW_DATES - 1 if len(late) else -1]
        line = ((dates < first) | (dates >= last + 1)).idxmax()
        raise InputError(
            f"line {line}: the date {dates[line]:%Y-%m-%d} lies far from all others, which run "
            f"from {first} to {last}. Correct its year, or remove that row."
        )
