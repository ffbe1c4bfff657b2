"""Price series to one complete table. Every repair is reported."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qppo_lightning.data.labels import label, labels
from qppo_lightning.errors import InputError

UNIT_JUMP = 5.0
_SPLIT_JUMP = 1.9


def clean_prices(
    series: dict[str, pd.Series], dates: pd.Series | None, notes: list[str]
) -> pd.DataFrame:
    columns = {}
    for name, values in series.items():
        if (values <= 0).any():
            line = (values <= 0).idxmax()
            when = "" if dates is None else f" on {label(dates[line])}"
            raise InputError(
                f"line {line}: {name} has the non-positive price {values[line]:g}{when}. "
                "Give prices, not returns, and leave the cell empty where one is missing."
            )
        if values.isna().all():
            raise InputError(f"{name} has no prices. Leave it out with columns=[...].")
        columns[name] = values if dates is None else _one_a_day(values, dates, name, notes)
    if dates is None and len({len(values) for values in columns.values()}) > 1:
        raise InputError("the assets have different numbers of rows, and no dates to align them.")
    if dates is None:
        columns = {name: v.set_axis(range(1, len(v) + 1)) for name, v in columns.items()}
    table = _common_dates(pd.DataFrame(columns).sort_index(), notes)
    for name in table:
        if len(gaps := table.index[table[name].isna()]):
            notes.append(f"{name} has a gap on {labels(gaps)}, filled with the price before it.")
    if dates is not None and len(table) > 2:
        steps = table.index.to_series().diff()
        for end, step in (
            steps[steps > max(1.6 * steps.median(), pd.Timedelta(days=6))].head(5).items()
        ):
            notes.append(
                f"There is a gap with no rows between {label(end - step)} and {label(end)}."
            )
    table = table.ffill()
    notes += describe_jumps(table, _SPLIT_JUMP)
    return table


def describe_jumps(table: pd.DataFrame, factor: float) -> list[str]:
    """A sentence for each asset whose price moves by more than `factor` in one step."""
    sentences = []
    for name in table:
        ratio = table[name] / table[name].shift()
        size = np.maximum(ratio, 1 / ratio)
        if len(days := size.index[size > factor]):
            day = size.idxmax()
            others = f" (it jumps on {labels(days)})" if len(days) > 1 else ""
            sentences.append(
                f"{name} jumps {'up' if ratio[day] > 1 else 'down'} by a factor of "
                f"{float(f'{size[day]:.2g}'):g} on {label(day)}, "
                f"from {table[name].shift()[day]:g} to "
                f"{table[name][day]:g}{others}. Check for a change of unit or a split."
            )
    return sentences


def _one_a_day(values: pd.Series, dates: pd.Series, name: str, notes: list[str]) -> pd.Series:
    timed = values.set_axis(pd.DatetimeIndex(dates[values.index])).sort_index(kind="stable")
    days = timed.index.normalize()
    if not days.has_duplicates:
        return timed.set_axis(days)
    if len(clashes := (distinct := timed.groupby(level=0).nunique()).index[distinct > 1]):
        raise InputError(
            f"{name} has duplicate dates with different prices: {labels(clashes)}. "
            "Keep one of each."
        )
    repeated = days[days.duplicated()].unique()
    notes.append(f"{name} has duplicate dates ({labels(repeated)}); each day's last price is kept.")
    return timed.groupby(days).last()


def _common_dates(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    firsts, lasts = (
        table.apply(pd.Series.first_valid_index),
        table.apply(pd.Series.last_valid_index),
    )
    start, end = firsts.max(), lasts.min()
    if start > end:
        raise InputError(
            f"{lasts.idxmin()} ends before {firsts.idxmax()} begins. "
            "Leave one out with columns=[...]."
        )
    for dropped, cause in (
        (table.index[table.index < start], f"{firsts.idxmax()} has no price before {label(start)}"),
        (table.index[table.index > end], f"{lasts.idxmin()} has no price after {label(end)}"),
    ):
        if len(dropped):
            span = f"{label(dropped[0])} to {label(dropped[-1])}"
            notes.append(f"{cause}, so the {len(dropped)} rows from {span} are dropped.")
    kept = table.loc[start:end].copy()
    if len(missing := kept.columns[kept.iloc[0].isna()]):
        notes.append(
            f"{', '.join(missing)}: a gap on {label(start)} is filled with the price before it."
        )
        kept.iloc[0] = table.ffill().loc[start]
    return kept
