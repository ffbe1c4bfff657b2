"""The user's own forecasts: the keys, a date, a quantity, and the date on which each was made."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import UNDONE, RowTypes, holds_dates
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.dates import parse_dates
from qppo_lightning.applications.data.reading import naming, report
from qppo_lightning.applications.data.records import Records, side_file
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.replenishment.periods import periods_ahead
from qppo_lightning.config.environments import Keys, ReadOptions
from qppo_lightning.errors import InputError

_FORECAST, _UNITS = r"forecast|fcst|predict|yhat$|prognose", r"q(ua)?n?t|units|demand|sales|menge"
_FORECAST_ROWS = RowTypes(counted="active|approved|final|forecast", left_out=UNDONE)


def read_forecasts(
    path: str, typed: Keys, sales: Table, periods: pd.Index, options: ReadOptions, latest: bool
) -> np.ndarray:
    """As `Shop.own_forecasts`, oldest first. The `latest` ones need not say when they were made."""
    if not sales.is_dated:
        raise InputError(f"{path} goes by date, but {sales.source} has no dates.")
    lines, rows = forecast_lines(path, typed, sales, options), len(sales.values)
    if "made_on" not in lines and not latest:
        raise InputError(
            f"{path} must also give the date on which each forecast was made, so that training "
            "sees none before its time. Today's alone goes to `qppo act`, as forecast=FILE."
        )
    if lines.date.drop_duplicates().sort_values().diff().min() > 1.5 * (periods[-1] - periods[-2]):
        raise InputError(f"{path} forecasts longer periods than those of {sales.source}.")
    lines = lines[(lines.date >= periods[0]) & (lines.date <= periods[-1])]
    with naming(path):
        row, known = (
            periods_ahead(lines[key], periods, rows, options) + rows - 1
            if key in lines
            else rows - 1
            for key in ("date", "made_on")
        )
    if "made_on" in lines:  # one that is made as its first period begins rests on the earlier ones
        known = known - (lines.made_on == lines.date).groupby(lines.made_on).transform("any")
    product = sales.values.columns.get_indexer(lines["product"])
    found = pd.DataFrame({"known": known, "row": row, "product": product, "units": lines.units})
    found["known"] = found.known.clip(0, rows - 1) if latest else found.known.clip(lower=0)
    # Days add up to their period, within one making.
    made = lines.get("made_on", pd.Series(0, lines.index)).rename("made")
    found = (
        found.groupby([made, "known", "row", "product"]).units.agg(["sum", "size"]).reset_index()
    )
    is_whole = (
        found["size"] >= 0.9 * found["size"].max()
    )  # a part of a week would pass for all of it
    found = found[is_whole & (found.row > found.known)].drop(columns=["made", "size"])
    if found.empty:
        raise InputError(f"{path} forecasts none of the products and periods of {sales.source}.")
    return found.to_numpy(float)


def forecast_lines(
    path: str, typed: Keys, sales: Table | None = None, options: ReadOptions | None = None
) -> pd.DataFrame:
    """Each forecast's `product`, `date` and `units`, and with a second date its `made_on`."""
    records = Records("forecast", path, typed, rf".*\b({_FORECAST}|{_UNITS}).*|date|ds", options)
    mapping, known = records.mapping, list(sales.values) if sales else []
    dated = [column for column in mapping.open if holds_dates(records.body[column])]
    if not dated:  # they may be Excel's day numbers
        dated = mapping.headed(r"(date|week|month|period|made)\b", records.amounts())
    mapping.accounted.update(dated)
    amounts = records.amounts()
    ranks = [mapping.headed(pattern, amounts) for pattern in (_FORECAST, _UNITS)]
    alone = len(known) == 1 and not set(mapping.open).difference(amounts)
    keys = (
        []
        if alone
        else records.key_columns(sales.keys if sales else (), known, [*ranks[0], *ranks[1]])
    )
    amounts = [column for column in amounts if column not in keys]
    quantity = mapping.pick("quantity", *ranks, amounts)
    if not (dated and quantity):
        raise InputError(f"{path} needs a row for each product and date, with a quantity.")
    records.drop_notes(keys, known)
    records.keep_counted(_FORECAST_ROWS)
    lines = pd.DataFrame({"units": records.numbers(quantity).sum(1)}, records.body.index)
    lines["product"] = records.names(keys, known) if keys else known[0]
    with side_file(path, "forecast"):
        dates = {c: parse_dates(records.body[c], records.options.date_format) for c in dated}
    # Of two dates, that of the making is the earlier.
    *earlier, last = sorted(dated, key=lambda column: dates[column].mean())
    for key, role, usual in (("date", "date_column", [last]), ("made_on", "made_on", earlier)):
        for column in mapping.pick(role, usual):
            lines[key] = dates[column].dt.normalize()
    mapping.finish(lambda column: column in amounts)
    lines = lines.dropna()
    for wrong, what in (
        (lines.units < 0, "a negative forecast"),
        (lines.drop(columns="units").duplicated(), "two forecasts of one date"),
    ):
        if wrong.any() and not mapping.reading.doubts:
            raise InputError(f"{path} has {what}: line {listing(map(str, lines.index[wrong]))}.")
    if known and len(unknown := lines["product"][~lines["product"].isin(known)].unique()):
        report(path, [f"These products have no sales, and are left out: {listing(unknown)}."])
        lines = lines[~lines["product"].isin(unknown)]
    return lines
