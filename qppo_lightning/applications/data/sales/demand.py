"""Sales rows to demand per period. Every repair is reported."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.applications.data.findings import Finding
from qppo_lightning.applications.data.labels import label, labels, listing
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError

EMPTY = np.inf
"""In sums by day: there is a row, and its cell is empty. NaN says that there is no row."""
_WINDOW, _RECENT, _QUIET = 14, 7, 100
_MOST_NAMED, _MOST_CHECKED = 5, 20
_LEVEL_JUMP, _SPIKE = 8, 30
_FEW_UNITS, _OFTEN, _MANY_GAPS = 2, 0.25, 5


def clean_demand(
    table: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for every period up to the last with sales, and which cells are unknown.

    An unknown cell holds the mean of the periods before it.
    """
    table = _until_sales_end(table.sort_index(), options, notes)
    if isinstance(table.index, pd.DatetimeIndex):
        periods, unit = _every_period(table.index, notes)
        check_limit(len(periods) * table.shape[1], "periods times series")
        if unit == "months":
            table = table.groupby(table.index.to_period("M")).sum(min_count=1)
            table = table.reindex(periods.to_period("M")).set_axis(periods)
        table = table.reindex(periods)
        _report(
            table.isna(),
            "{name}: {count:,} " + unit + " have no row and count as zero: {where}.",
            notes,
        )
    elif (span := table.index.max() - table.index.min() + 1) <= 2 * len(table):
        table = table.reindex(range(table.index.min(), table.index.min() + span))
        _report(table.isna(), "{name}: {count:,} periods have no row and count as zero.", notes)
    _report(table < 0, "{name} is negative on {where}, which counts as zero.", notes)
    unknown = _unknown_cells(table, options, notes)
    table = table.where(np.isfinite(table), 0).clip(lower=0)
    if len(gapped := table.columns[unknown.any()]):
        recent = table[gapped].mask(unknown[gapped]).rolling(_RECENT, min_periods=1).mean()
        recent = recent.mask(unknown[gapped]).ffill().round().reindex(columns=table.columns)
        table = pd.DataFrame(np.where(unknown, recent, table), table.index, table.columns)
    for name in _most_uneven(table):
        notes += _jumps(name, table[name])
    _check_last_zeros(table, options, notes)
    return table, unknown


def _until_sales_end(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Without the last rows in which no series has an amount, as those of planned promotions."""
    given = np.isfinite(table.to_numpy()).any(1)
    if options.last_date:
        if not isinstance(table.index, pd.DatetimeIndex):
            raise InputError("last_date is set, but the file has no dates.")
        given &= table.index <= pd.Timestamp(options.last_date)
    if not given.any():
        raise InputError(f"there are no sales{' up to last_date' * bool(options.last_date)}.")
    if (end := np.flatnonzero(given)[-1] + 1) < len(table):
        notes.append(
            f"The sales end on {label(table.index[end - 1])}. The rows after that, up to "
            f"{label(table.index[-1])}, are no sales."
        )
    return table.iloc[:end]


def _unknown_cells(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The empty cells, after a series' first amount, that do not stand for zero.

    A pivot table leaves every zero out. It shows itself by writing none, though its series come
    down to a unit or two.
    """
    values = table.to_numpy()
    begun = np.isfinite(values).cumsum(0) > 0
    empty = (values == EMPTY) & begun
    is_zero = np.full(values.shape[1], options.empty_cells == "zero")
    if options.empty_cells is None and empty.any() and not (values == 0).any():
        is_zero = np.where(values > 0, values, np.inf).min(0) <= _FEW_UNITS
        gaps = (empty[1:] & ~empty[:-1]).sum(0)
        lumpy = ~is_zero & (empty.sum(0) > _OFTEN * begun.sum(0)) & (gaps >= _MANY_GAPS)
        if lumpy.any():
            question = (
                f"whether the many empty cells of {listing(table.columns[lumpy], 3)} are zero"
            )
            ask(question, "empty_cells=zero or empty_cells=unknown")
            is_zero |= lumpy
    for meaning, columns in (("zero", is_zero), ("unknown", ~is_zero)):
        cells = pd.DataFrame(empty & columns, table.index, table.columns)
        sentence = "{name} has no value on {where}, which counts as " + meaning
        _report(cells, sentence + "; `empty_cells` overrides.", notes)
    return pd.DataFrame(empty & ~is_zero, table.index, table.columns)


def _check_last_zeros(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> None:
    """Periods at the end in which nothing sold may be dates to come, written with zeros."""
    sold = np.flatnonzero(table.to_numpy().any(1))
    if options.last_date or len(sold) < 2 or not isinstance(table.index, pd.DatetimeIndex):
        return
    idle, last = table.index[sold[-1] + 1 :], label(table.index[sold[-1]])
    if len(idle) >= np.diff(sold).max():  # longer than any pause before
        if idle[-1] > pd.Timestamp.today():
            question = f"whether the zeros after {last} are sales, as their dates are yet to come"
            ask(question, f"last_date={last}")
        else:
            notes.append(
                f"Nothing at all sold after {last}, as never before. If those {len(idle)} "
                f"periods' zeros are no real sales, set last_date={last}."
            )


def _report(found: pd.DataFrame, sentence: str, notes: list[str]) -> None:
    """It reaches the row of each series that has this in its last period, and seldom before."""

    def said(name: str) -> str:
        rows = found.index[found[name]]
        return sentence.format(name=name, count=len(rows), where=labels(rows))

    names = found.columns[found.any()]
    notes += map(said, names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        notes.append(
            f"The same holds, on their own dates, for {len(names) - _MOST_NAMED:,} more series."
        )
    if len(news := found.columns[found.iloc[-1] & (found.tail(_QUIET).sum() <= _RECENT // 2)]):
        last = label(found.index[-1])
        rows = {name: sentence.format(name=name, count=1, where=last) for name in news}
        notes.append(Finding("", rows))


def _every_period(dates: pd.DatetimeIndex, notes: list[str]) -> tuple[pd.DatetimeIndex, str]:
    """The dates with those that are missing between them, and the periods' unit."""
    gaps = dates.to_series().diff().dt.days.dropna().to_numpy(int)
    if len(gaps) > 1 and gaps.min() >= 28 and (gaps % 28).any():
        months = dates.year * 12 + dates.month
        step = int(np.gcd.reduce(np.diff(months)))
        notes.append(
            f"The rows are monthly, so a period is {'a month' if step == 1 else f'{step} months'}."
        )
        known, day = dict(zip(months, dates, strict=True)), pd.DateOffset
        every = range(months[0], months[-1] + 1, step)
        return pd.DatetimeIndex(
            [known.get(m, dates[0] + day(months=m - months[0])) for m in every]
        ), "months"
    if len(gaps) > 1 and not (gaps % 7).any():
        weeks = int(np.gcd.reduce(gaps)) // 7
        notes.append(
            f"The rows are weekly, so a period is {'a week' if weeks == 1 else f'{weeks} weeks'}."
        )
        return pd.date_range(dates[0], dates[-1], freq=f"{7 * weeks}D"), "weeks"
    if len(gaps) > 10 and gaps.min() > 1 and np.mean(gaps == 7) > 0.8:  # weeks restart each year
        notes.append("The rows are weekly, though not all are seven days apart. A row is a period.")
        return dates, "weeks"
    return pd.date_range(dates[0], dates[-1]), "days"


def _most_uneven(table: pd.DataFrame) -> pd.Index:
    """The series whose sales, where there are any, lie furthest from their mean of late."""
    sums, counts = (own.to_numpy() for own in (table.sum(), (table > 0).sum()))
    recent = table.tail(_WINDOW)
    usual, now = sums / counts.clip(min=1), recent.sum() / (recent > 0).sum()
    apart = np.maximum(table.max() / usual.clip(min=1e-9), np.maximum(now / usual, usual / now))
    return apart.nlargest(_MOST_CHECKED).index


def _jumps(name: str, values: pd.Series) -> list[Finding]:
    """A change of level may be one of the unit, which is in doubt for as long as it is recent."""
    sold = values[values > 0]
    if sold.empty or sold.max() <= _LEVEL_JUMP * sold.min():
        return []
    medians = sold.rolling(_WINDOW).median()
    before, after = medians.shift(), medians.shift(1 - _WINDOW)
    ratio = (after / before).dropna()
    if len(shifted := ratio.index[(ratio > _LEVEL_JUMP) | (ratio < 1 / _LEVEL_JUMP)]):
        day = shifted[len(shifted) // 2]
        text = (
            f"{name} jumps from about {before[day]:g} to about {after[day]:g} near {label(day)}. "
            "Check for a change of unit."
        )
        return [Finding(text, {name: text}, doubtful=day in values.index[-2 * _WINDOW :])]
    if len(spikes := sold.index[sold > _SPIKE * sold.median()]):
        text = (
            f"{name} jumps past {_SPIKE} times its usual size on {labels(spikes)}. Check the unit."
        )
        return [Finding(text, {name: text})]
    return []
