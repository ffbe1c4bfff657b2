"""Sales rows to demand per period. Every repair is reported."""

from __future__ import annotations

import pandas as pd

from qppo_lightning.data.labels import label, labels

_WINDOW = 14
_LEVEL_JUMP, _SPIKE = 8, 30


def clean_demand(
    series: dict[str, pd.Series], dates: pd.Series | None, notes: list[str]
) -> pd.DataFrame:
    for name, values in series.items():
        if len(lines := values.index[values.isna()]):
            where = labels(lines if dates is None else pd.Index(dates[lines]))
            notes.append(f"{name} has no value on {where}, which counts as zero.")
    if dates is None:
        table = pd.DataFrame({name: v.set_axis(range(1, len(v) + 1)) for name, v in series.items()})
    else:
        table = _by_period(series, dates.dt.normalize(), notes)
    for name in table:
        if len(negative := table.index[table[name] < 0]):
            notes.append(f"{name} is negative on {labels(negative)}, which counts as zero.")
    table = table.fillna(0).clip(lower=0)
    for name in table:
        notes += _jumps(name, table[name])
    return table


def _by_period(series: dict[str, pd.Series], days: pd.Series, notes: list[str]) -> pd.DataFrame:
    groups = {name: values.groupby(days[values.index]) for name, values in series.items()}
    table = pd.DataFrame({name: group.sum() for name, group in groups.items()})
    sizes = pd.DataFrame({name: group.size() for name, group in groups.items()})
    if len(repeated := sizes.index[(sizes > 1).any(axis=1)]):
        notes.append(f"Rows with duplicate dates are summed by day: {labels(repeated)}.")
    table = table.sort_index()
    gaps = table.index.to_series().diff().dt.days.dropna()
    if len(gaps) > 1 and gaps.min() >= 28 and gaps.median() <= 31:
        notes.append("The rows are monthly, so a period is a month.")
        if len(after := gaps.index[gaps > 35]):
            notes.append(f"Months are missing before {labels(after)}; they are skipped.")
        return table
    weekly = len(gaps) > 1 and (gaps % 7 == 0).all()
    if weekly:
        notes.append("The rows are weekly, so a period is a week.")
    every = pd.date_range(days.min(), days.max(), freq="7D" if weekly else "D")
    table = table.reindex(every)
    for name in table:
        if len(absent := table.index[table[name].isna()]):
            unit = "weeks" if weekly else "days"
            notes.append(
                f"{name}: {len(absent):,} {unit} have no row and count as zero: {labels(absent)}."
            )
    return table


def _jumps(name: str, values: pd.Series) -> list[str]:
    sold = values[values > 0]
    before = sold.rolling(_WINDOW).median().shift()
    after = sold[::-1].rolling(_WINDOW).median()[::-1]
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
