"""Sales rows to demand per period. Every repair is reported."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qppo_lightning.data.labels import label, labels

_WINDOW = 14
_MOST_NAMED, _MOST_CHECKED = 5, 20
_LEVEL_JUMP, _SPIKE = 8, 30


def clean_demand(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A row for every period, from sums by day in which NaN marks a day without a row."""
    if isinstance(table.index, pd.DatetimeIndex):
        periods, unit = _every_period(table.index.sort_values(), notes)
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
    table = table.fillna(0).clip(lower=0)
    for name in table.sum().nlargest(_MOST_CHECKED).index:
        notes += _jumps(name, table[name])
    return table


def _report(found: pd.DataFrame, sentence: str, notes: list[str]) -> None:
    names = found.columns[found.any()]
    for name in names[:_MOST_NAMED]:
        rows = found.index[found[name]]
        notes.append(sentence.format(name=name, count=len(rows), where=labels(rows)))
    if len(names) > _MOST_NAMED:
        notes.append(
            f"The same holds, on their own dates, for {len(names) - _MOST_NAMED:,} more series."
        )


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
    if (
        len(gaps) > 10 and gaps.min() > 1 and np.mean(gaps == 7) > 0.8
    ):  # weeks that restart each year
        notes.append("The rows are weekly, though not all are seven days apart. A row is a period.")
        return dates, "weeks"
    return pd.date_range(dates[0], dates[-1]), "days"


def _jumps(name: str, values: pd.Series) -> list[str]:
    sold = values[values > 0]
    if sold.empty or sold.max() <= _LEVEL_JUMP * sold.min():
        return []
    medians = sold.rolling(_WINDOW).median()
    before, after = medians.shift(), medians.shift(1 - _WINDOW)
    ratio = (after / before).dropna()
    if len(shifted := ratio.index[(ratio > _LEVEL_JUMP) | (ratio < 1 / _LEVEL_JUMP)]):
        day = shifted[len(shifted) // 2]
        return [
            f"{name} jumps from about {before[day]:g} to about {after[day]:g} near {label(day)}. "
            "Check for a change of unit."
        ]
    if len(spikes := sold.index[sold > _SPIKE * sold.median()]):
        return [
            f"{name} jumps past {_SPIKE} times its usual size on {labels(spikes)}. Check the unit."
        ]
    return []
