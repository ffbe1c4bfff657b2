"""Columns that are known ahead, by period and product. A missing value is no zero."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.vocabulary import mentions

Kind = Literal["event", "price", "continuous"]
_RARE, _TIED = 0.02, 0.5


@dataclass
class KnownColumn:
    """An `event`, such as a promotion, is 0 unless the file gives it.

    A `price` or another `continuous` column, such as a temperature, always has a value. Where the
    file lacks it, the usual one stands in. It acts by its change from the first value, a price in
    proportion.
    """

    name: str
    kind: Kind
    given: pd.DataFrame
    """[periods, products], with NaN where the file has nothing. It reaches past the sales."""
    usual_periods: int
    """The usual value is the median of so many periods, up to the last that has one."""
    left_out: frozenset[str] = frozenset()
    """The products for which the column is not used."""

    def for_latest(self, given: pd.DataFrame) -> "KnownColumn":
        """The same column in a later file."""
        given = given.where(given > 0) if self.kind == "price" else given.copy()
        given.loc[:, given.columns.isin(self.left_out)] = np.nan
        return dataclasses.replace(self, given=given)

    @functools.cached_property
    def filled(self) -> pd.DataFrame:
        if self.kind == "event":
            return self.given.fillna(0)
        usual = self.given.rolling(self.usual_periods, min_periods=1).median()
        return self.given.fillna(usual.where(self.given.notna()).ffill()).bfill()

    @functools.cached_property
    def regressor(self) -> np.ndarray:
        """[periods, products]: what the effect on the log of the sales is linear in."""
        values = self.filled.to_numpy()
        if self.kind == "event":
            return values
        change = np.log(values / values[0]) if self.kind == "price" else values - values[0]
        return np.nan_to_num(change)


def known_column(
    name: str, given: pd.DataFrame, sales: pd.DataFrame, among_sales: bool, notes: list[str]
) -> KnownColumn:
    """What kind of column it is, and how far it can be trusted, is told by the `sales` that train.

    So nothing that happens later can change how an earlier period is read. The column is
    `among_sales` if it stands in their file.
    """
    past, words = given.iloc[: len(sales)].to_numpy(), mentions(name)
    seen, sold = past[np.isfinite(past)], sales.to_numpy() > 0
    is_sparse = np.isfinite(past)[sold].sum() < sold.sum() / 2
    kind: Kind = "continuous"
    if "price" in words and "event" not in words:
        kind, given = "price", given.where(given > 0)  # exports write 0 where nothing sold
    elif "event" in words or is_sparse or np.isin(seen, (0, 1)).all() or (seen == 0).mean() > 0.5:
        kind = "event"
    usual = 91 if (given.index[1] - given.index[0]).days == 1 else 13
    column = KnownColumn(name, kind, given, 1 if is_sparse else usual)  # a list of changes holds
    if among_sales or kind != "event":  # a calendar of events lists those that bring sales
        column = _without_hindsight(column, sales, notes)
    gaps = column.given.iloc[: len(sales)].isna().to_numpy() & sold
    if not np.ptp(column.regressor[: len(sales)], axis=0).any():
        notes.append(f"{name} never changes on the dates that train, so it has no effect.")
    elif kind != "event" and gaps.any():
        notes.append(
            f"{name} is missing in {gaps.sum():,} periods with sales, where the product's "
            f"{'last' if is_sparse else 'usual'} {name} stands in."
        )
    return column


def _without_hindsight(column: KnownColumn, sales: pd.DataFrame, notes: list[str]) -> KnownColumn:
    """Leave out the values that the file has only because something was sold.

    A log has no row for a period without sales. That a coming period has a value would then tell
    of its sales. A value that all products share, as a holiday, is taken from the others.
    """
    given, past = column.given, column.given.iloc[: len(sales)]
    if not (tied := _tied_to_sales(past, sales)).any():
        return column
    if given.shape[1] > 1 and not (past.max(axis=1) > past.min(axis=1)).any():
        shared = given.mean(axis=1)
        whole_shop = sales.sum(axis=1).to_frame()
        if not _tied_to_sales(shared.iloc[: len(sales)].to_frame(), whole_shop).any():
            return dataclasses.replace(column, given=given.T.fillna(shared).T)
    tied |= ~(sales > 0).any().to_numpy()  # a product that comes later may be such a one too
    if (past.max() > past.min())[tied].any():
        notes.append(
            f"{column.name} is given only in periods with sales for "
            f"{listing(given.columns[tied])}, "
            "so it would give coming sales away, and is left out for them. Give it for every "
            "period, in the sales file or in env.calendar."
        )
    given = given.copy()
    given.loc[:, tied] = np.nan
    return dataclasses.replace(column, given=given, left_out=frozenset(given.columns[tied]))


def _tied_to_sales(given: pd.DataFrame, sales: pd.DataFrame) -> np.ndarray:
    """The products whose value is there when they sell, and mostly missing when they do not."""
    has_value, sold = given.notna().to_numpy(), sales.to_numpy() > 0
    counted = sold.cumsum(0) > 0
    if isinstance(sales.index, pd.DatetimeIndex):  # a weekday on which the shop is shut is no news
        weekday = sales.index.day_of_week.to_numpy()
        counted &= np.isin(weekday, weekday[sold.any(1)])[:, None]
    idle = counted & ~sold
    missing = (idle & ~has_value).sum(0)
    when_sold, when_idle = (
        (has_value & cells).sum(0) / cells.sum(0).clip(min=1) for cells in (sold, idle)
    )
    return (when_sold - when_idle > _TIED) & (missing > _RARE * counted.sum(0))
