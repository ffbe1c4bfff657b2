"""Which period of the sales a date of another file belongs to."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.ambiguity import ask
from qppo_lightning.config.environments import ReadOptions

_CLEARLY_BETTER = 0.15  # in correlation with the sales


def by_period(
    values: pd.DataFrame,
    periods: pd.DatetimeIndex,
    sales: pd.DataFrame,
    how: str,
    options: ReadOptions,
) -> pd.DataFrame:
    """Values by date as their `mean` or `min` in each period, or NaN. The sales' periods lead."""
    step = periods[1] - periods[0]
    values = values[(values.index > periods[0] - step) & (values.index <= periods[-1])]
    if values.index.isin(periods).all() or step.days == 1:
        return values.reindex(periods)
    ways = {end: _grouped(values, periods, end, how) for end in ("start", "end")}
    if dated_by := options.dated_by or _by_custom(sales.index, ways, sales):
        return ways[dated_by]
    _ask(sales.index[-1])
    return ways["start"]


def periods_ahead(
    dates: pd.Series, periods: pd.DatetimeIndex, rows: int, options: ReadOptions
) -> np.ndarray:
    """How many periods after the last sales each date lies. `periods` reach past the `rows`."""
    ways = {end: _places(dates.dt.normalize(), periods, end) - rows + 1 for end in ("start", "end")}
    if np.array_equal(*(places.clip(min=0) for places in ways.values())):
        return ways["start"]
    if dated_by := options.dated_by or _custom(periods[:rows]):
        return ways[dated_by]
    _ask(periods[rows - 1])
    return ways["start"]


def _ask(last: pd.Timestamp) -> None:
    question = f"whether the sales of {last:%Y-%m-%d} begin or end on that date"
    ask(question, "dated_by=start or dated_by=end")


def _places(dates: pd.Index | pd.Series, periods: pd.DatetimeIndex, dated_by: str) -> np.ndarray:
    if dated_by == "start":
        return periods.searchsorted(dates, "right") - 1
    return periods.searchsorted(dates, "left")


def _grouped(
    values: pd.DataFrame, periods: pd.DatetimeIndex, dated_by: str, how: str
) -> pd.DataFrame:
    places = _places(values.index, periods, dated_by)
    return values.groupby(places).agg(how).reindex(range(len(periods))).set_axis(periods)


def _custom(dates: pd.DatetimeIndex) -> str | None:
    """A month's last day ends it. Its first begins it, as a Monday does a week.

    A Sunday begins a week in America, and ends one in pandas.
    """
    if dates.is_month_end.all():
        return "end"
    return "start" if (dates.day == 1).all() or (dates.day_of_week == 0).all() else None


def _by_custom(
    dates: pd.DatetimeIndex, ways: dict[str, pd.DataFrame], sales: pd.DataFrame
) -> str | None:
    """A period is taken to begin on its date only if the sales agree."""
    if (custom := _custom(dates)) != "start":
        return custom
    start, end = (_correlation(ways[end].iloc[: len(sales)], sales) for end in ("start", "end"))
    return None if end > start + _CLEARLY_BETTER else "start"


def _correlation(values: pd.DataFrame, sales: pd.DataFrame) -> float:
    """How closely the sales follow the values, up or down, beyond what chance would give."""
    own, sold = (
        np.nan_to_num((table - table.mean()) / table.std())
        for table in (values.reindex(sales.index).fillna(0), sales)
    )
    return max(abs(float((own * sold).mean())) - 2 / len(sales) ** 0.5, 0.0)
