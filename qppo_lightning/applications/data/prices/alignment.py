"""Series of prices or returns to one complete table. Every repair is reported."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.findings import Finding, about
from qppo_lightning.applications.data.labels import label, labels, listing
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.errors import InputError

UNIT_JUMP = 5.0
SPLIT_JUMP = 1.9
_LONGEST_GAP = 10
_NO_RETURN = (-99.99, -999)  # how research files mark a missing return


def market_values(
    series: dict[str, pd.Series], given: str | None, has_percent: bool, notes: list[str]
) -> str:
    """Whether the series hold `prices`, `returns` or `percent`. In doubt, the user must say."""
    if given:
        return given
    values = pd.concat(series.values()).dropna()
    values = values[~values.isin(_NO_RETURN)]
    priced = any(column.min() >= 0 and column.median() > 2 for column in series.values())
    if not has_percent and (priced or (values < 0).mean() < 0.1):
        return "prices"
    usual = max(column.abs().median() for column in series.values())
    sure = "percent" if has_percent or (values.min() < -1 and usual < 15) else None
    if sure is None and values.abs().max() <= 1 and usual < 0.08:
        sure = "returns"
    if sure is None:
        raise InputError(
            "the numbers are not prices, and it is ambiguous in what unit they are returns. Set "
            "values=returns if 0.01 is one percent, or values=percent (env.values in training)."
        )
    unit = "in percent" if sure == "percent" else "in which 0.01 is one percent"
    notes.append(f"The numbers are taken as returns {unit}; `values` overrides.")
    return sure


def by_date(
    series: dict[str, pd.Series], dates: pd.Series | None, holds: str, notes: list[str]
) -> dict[str, pd.Series]:
    """Each series by its dates, or by row number. Returns become fractions."""
    columns, worthless = {}, 0 if holds == "prices" else -1
    for name, values in series.items():
        if holds != "prices":
            values = values.mask(values.isin(_NO_RETURN)) / (100 if holds == "percent" else 1)
        if values.isna().all():
            raise InputError(f"{name} has no prices. Leave it out with columns=[...].")
        if dates is None:
            columns[name] = values.set_axis(range(1, len(values) + 1))
        else:
            columns[name] = _one_a_day(values, dates, name, holds, notes)
        if (values <= worthless).any():
            _check_total_loss(name, values, dates, worthless)
            columns[name] = _until_total_loss(name, columns[name], worthless, notes)
    if all((own.dropna().iloc[-1:] == worthless).all() for own in columns.values()):
        raise InputError("every asset ends at zero. Leave a cell empty where a value is missing.")
    return columns


def _check_total_loss(
    name: str, values: pd.Series, dates: pd.Series | None, worthless: int
) -> None:
    """An asset can lose everything, but no more, and it does not come back."""
    given = values.dropna()
    if dates is not None:
        given = given[dates[given.index].sort_values(kind="stable").index]
    line = (given <= worthless).idxmax()
    # After a return of -100%, a file may go on with returns of zero.
    later = given.loc[line:].iloc[1:]
    if given[line] < worthless or not later.isin([worthless, 0]).all() or line == given.index[0]:
        when = "" if dates is None else f" on {label(dates[line])}"
        what = "non-positive price" if worthless == 0 else "total loss"
        raise InputError(
            f"line {line}: {name} has the {what} {given[line]:g}{when}. Zero can only be an "
            "asset's last price. Leave a cell empty where a value is missing. For returns, set "
            "values=returns or values=percent."
        )


def _until_total_loss(name: str, values: pd.Series, worthless: int, notes: list[str]) -> pd.Series:
    if not (lost := values == worthless).any():
        return values
    notes += about(
        [name],
        f"{{}} loses 100% on {label(lost.idxmax())}, and ends. If its value is merely missing "
        "from there on, leave those cells empty.",
    )
    return values.mask(values.index > lost.idxmax())


def align(
    columns: dict[str, pd.Series], holds: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One complete table, and which of its cells were filled in."""
    whole = _side_by_side(columns)
    table = _common_dates(whole, notes)
    missing = table.isna()
    filler = "the price before it" if holds == "prices" else "a return of zero"
    for name in table.columns[missing.any()]:
        notes.append(
            f"{name} has a gap on {labels(table.index[missing[name]])}, filled with {filler}."
        )
    if isinstance(table.index, pd.DatetimeIndex) and len(table) > 2:
        steps = table.index.to_series().diff()
        long = steps[steps > max(1.6 * steps.median(), pd.Timedelta(days=6))]
        for end, step in long.head(5).items():
            notes.append(
                f"There is a gap with no rows between {label(end - step)} and {label(end)}."
            )
    notes += describe_long_gaps(missing)
    if holds != "prices":
        return table.fillna(0), missing
    table = whole.ffill().loc[table.index]
    return table, missing


def align_ragged(
    columns: dict[str, pd.Series], holds: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every date on which any asset has a value, and which cells were filled in: short gaps."""
    table = _side_by_side(columns).dropna(how="all")
    rows = pd.DataFrame(
        np.where(table.isna(), np.nan, np.arange(len(table))[:, None]), table.index, table.columns
    )
    filled = table.isna() & (rows.bfill() - rows.ffill() <= _LONGEST_GAP + 1)
    table = table.mask(filled, table.ffill() if holds == "prices" else 0)
    for cells, sentence in (
        (filled, "Short gaps are filled with the price before them in {}."),
        (table.isna(), "Assets that lack prices on some dates take part only on the others: {}."),
    ):
        if len(names := table.columns[cells.any()]):
            notes.append(sentence.format(listing(names)))
    return table, filled


def _side_by_side(columns: dict[str, pd.Series]) -> pd.DataFrame:
    dated = {isinstance(values.index, pd.DatetimeIndex) for values in columns.values()}
    if dated != {True} and (len(dated) > 1 or len({len(v) for v in columns.values()}) > 1):
        raise InputError("the assets have different numbers of rows, and no dates to align them.")
    dates = pd.unique(np.concatenate([values.index for values in columns.values()]))
    check_limit(len(dates) * len(columns), "periods times series")
    return pd.DataFrame(columns).sort_index()


def describe_long_gaps(missing: pd.DataFrame | None) -> list[str]:
    """A sentence for each asset with so many filled rows that it would look safer than it is."""
    sentences = []
    for name, gaps in () if missing is None else missing.loc[:, missing.any()].items():
        run = gaps.groupby((~gaps).cumsum()).cumsum()
        if run.max() > _LONGEST_GAP or (gaps.sum() > _LONGEST_GAP and gaps.mean() > 0.4):
            sentences.append(
                f"{name} has a gap too long to fill: {gaps.sum():,} of {len(gaps):,} rows have no "
                f"value, {run.max():,} of them in a row up to {label(run.idxmax())}. Filled, it "
                "would look riskless. Leave it out with columns=[...], or cut those rows."
            )
    return sentences


def refuse_jumps(prices: pd.DataFrame, source: str) -> None:
    """Stop at a move so large that it would be all that a policy learns."""
    if jumps := describe_jumps(prices, UNIT_JUMP):
        raise InputError(
            f"{source}: {jumps[0]} For a split, set env.adjust_splits=true (adjust_splits in "
            "`qppo act`). If it is real, train with env.allow_jumps=true."
        )


def refuse_total_losses(prices: pd.DataFrame, source: str) -> None:
    """For portfolios that need every asset on every date."""
    if len(lost := prices.columns[(prices == 0).any()]):
        raise InputError(
            f"{source}: {listing(lost)} loses everything, and this portfolio cannot go on "
            "without an asset. Use env=allocation, which counts the loss."
        )


def describe_jumps(table: pd.DataFrame, factor: float) -> list[str]:
    """A sentence for each asset whose price moves by more than `factor` in one step."""
    sentences: list[str] = []
    for name in table:
        ratio = (table[name] / table[name].shift()).where(table[name] > 0)  # a total loss is named
        size = np.maximum(ratio, 1 / ratio)
        if len(days := size.index[size > factor]):
            day = size.idxmax()
            others = f" (it jumps on {labels(days)})" if len(days) > 1 else ""
            text = (
                f"{name} jumps {'up' if ratio[day] > 1 else 'down'} by a factor of "
                f"{float(f'{size[day]:.2g}'):g} on {label(day)}, "
                f"from {table[name].shift()[day]:g} to "
                f"{table[name][day]:g}{others}. Check for a change of unit or a split."
            )
            sentences.append(Finding(text, {name: text}))
    return sentences


def _one_a_day(
    values: pd.Series, dates: pd.Series, name: str, holds: str, notes: list[str]
) -> pd.Series:
    timed = values.set_axis(pd.DatetimeIndex(dates[values.index])).sort_index(kind="stable")
    days = timed.index.normalize()
    if not days.has_duplicates:
        return timed.set_axis(days)
    if len(clashes := (distinct := timed.groupby(level=0).nunique()).index[distinct > 1]):
        raise InputError(
            f"{name} has duplicate dates with different prices: {labels(clashes)}. "
            "Keep one of each, or name the column that tells assets apart with keys=[...]."
        )
    if holds != "prices":
        notes.append(f"{name} has several returns on a day, which are compounded.")
        return (1 + timed.groupby(level=0).last()).resample("D").prod(min_count=1).dropna() - 1
    repeated = days[days.duplicated()].unique()
    notes.append(f"{name} has duplicate dates ({labels(repeated)}); each day's last price is kept.")
    return timed.groupby(days).last()


def _common_dates(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    firsts = table.apply(pd.Series.first_valid_index)
    lasts = table.apply(pd.Series.last_valid_index)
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
    return table.loc[start:end]
