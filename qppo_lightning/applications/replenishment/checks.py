"""What looks wrong in today's orders and in their inputs, each with its likely cause."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from qppo_lightning.applications.data.findings import Flags
from qppo_lightning.applications.data.labels import label
from qppo_lightning.applications.replenishment import unusual
from qppo_lightning.applications.replenishment.known_ahead import KnownColumn
from qppo_lightning.applications.replenishment.settings import Terms
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.stock_file import StockFile

# Factors beyond which a figure is far out. A few units more are never far, whatever the factor.
_FAR_SALES, _OTHER_UNIT, _FAR_ORDER, _FAR_STOCK, _FAR_TERM = 3, 1.5, 2, 20, 2
_FEW_UNITS, _PART_OF_A_PERIOD, _RECENT = 5, 0.6, 26
_SHORT_LIFE = 3  # times the periods that an order covers
_OUTSIDE = "far outside what training saw"


def check_orders(
    shop: Shop, trained: Shop, stock: pd.DataFrame, orders: pd.Series, flags: Flags
) -> None:
    """Flag products of the `orders`. `stock` has what is on hand, then what is on its way."""
    checks = _Checks(shop, trained, orders.index, flags)
    checks.last_sales()
    checks.size_of_sales()
    checks.unusual_sales(stock)
    for column, seen in zip(shop.known, trained.known, strict=True):
        checks.missing_ahead(column)
        checks.range_ahead(column, seen)
    checks.terms()
    checks.stock_and_orders(stock, orders)


def check_ages(shop: Shop, stock: StockFile, products: pd.Index, flags: Flags) -> None:
    """With a shelf life of up to two periods, all that is on hand has one period left."""
    life = shop.terms.shelf_life[products]
    matters = (life > 2) & (life <= _SHORT_LIFE * np.ceil(shop.protection_interval.max()))
    unknown = (
        matters & stock.expiring.loc[products].isna().all(axis=1) & (stock.on_hand[products] > 0)
    )
    flags.add(
        "The age of the stock is not given",
        {name: f"{stock.on_hand[name]:,g} on hand" for name in products[unknown]},
        "It is taken to have come evenly. Add the columns expiring_1, expiring_2 and so on.",
    )


class _Checks:
    def __init__(self, shop: Shop, trained: Shop, products: pd.Index, flags: Flags) -> None:
        self.shop, self.trained, self.products, self.flags = shop, trained, products, flags
        self.sales, self.trained_sales = (
            s.values.where(unusual.informative(s)) for s in (shop, trained)
        )
        self.sales.iloc[-1] = shop.values.where(unusual.observed(shop)).iloc[-1]  # it may be a slip
        self.ahead = np.arange(shop.reach)[:, None] < np.ceil(shop.protection_interval)
        """[coming periods, products]: those that today's order must cover."""

    def flag(
        self,
        found: pd.Series,
        finding: str,
        detail: Callable[[str], str],
        cause: str,
        doubtful: bool = False,
    ) -> None:
        names = self.products[found.reindex(self.products, fill_value=False).to_numpy(bool)]
        self.flags.add(finding, {name: detail(name) for name in names}, cause, doubtful)

    def last_sales(self) -> None:
        """The newest period is the one that an export most often gets wrong."""
        assert self.shop.filled is not None
        unknown = self.shop.filled[::-1].cummin().sum()
        self.flag(
            unknown > 0,
            "The last sales are unknown",
            lambda name: f"empty cells: {unknown[name]}",
            "The order rests on earlier ones. If nothing sold, write 0 or set empty_cells=zero.",
        )
        self.flag(
            ~(self.shop.values > 0).any(),
            "There is nothing to forecast from",
            lambda _: "no sales yet",
            "The order is 0, so place any first order yourself.",
        )
        totals = self.shop.values.sum(axis=1).tail(_RECENT + 1)
        last, lowest = totals.iloc[-1], totals.iloc[:-1].min()
        self.flag(
            pd.Series(last + 2 * math.sqrt(last + 1) < _PART_OF_A_PERIOD * lowest, self.products),
            f"The shop's last period sold {last:,.0f}, and no recent one under {lowest:,.0f}",
            lambda name: f"{self.shop.values[name].iloc[-1]:,.0f}",
            "If that period is not over, or is yet to come, end the sales with last_date=DATE.",
            doubtful=True,
        )

    def size_of_sales(self) -> None:
        """Against the product's own in training. A new product is held against its own past."""
        span = 7 if self.shop.frequency == "days" else 4
        new = self.sales.iloc[:-span].drop(columns=self.trained_sales.columns, errors="ignore")
        far, details = pd.Series(False, self.sales.columns), dict[str, str]()
        for periods in (span, 1):
            pasts = [past for past in (self.trained_sales, new) if past.size]
            means = pd.concat([_window_sums(past, periods) / periods for past in pasts], axis=1)
            low, high = means.min().reindex(far.index), means.max().reindex(far.index)
            now = self.sales.tail(periods).mean()
            found = (now > _FAR_SALES * high + _FEW_UNITS) | (_FAR_SALES * now + _FEW_UNITS < low)
            for name in far.index[found & ~far]:
                details[name] = (
                    f"{now[name]:,.0f} a period, against {low[name]:,.0f} to {high[name]:,.0f}"
                )
            far |= found
        self.flag(
            far,
            f"The last sales lie {_OUTSIDE}",
            details.__getitem__,
            "Check for another unit, a slip, a missing row or a stock-out.",
            doubtful=True,
        )
        if self.shop.is_dated and self.trained.is_dated:
            now, then = self.sales.align(self.trained_sales, join="inner")
            now, then = now.where(then.notna()).sum(), then.where(now.notna()).sum()
            self.flag(
                np.maximum(now, then) > _OTHER_UNIT * np.minimum(now, then) + _FEW_UNITS,
                "The sales differ from the run's own on the same dates",
                lambda name: f"{now[name]:,.0f} against {then[name]:,.0f}",
                "Check that the file has the same unit and column, and no rows twice.",
                doubtful=True,
            )

    def unusual_sales(self, stock: pd.DataFrame) -> None:
        values = self.shop.values
        bulk = values.where(unusual.bulk_sales(self.shop)).tail(self.shop.periods_a_year or None)
        self.flag(
            bulk.notna().any(),
            "A bulk sale is left out of the forecast",
            lambda name: f"{bulk[name].max():,.0f} on {label(bulk[name].idxmax())}",
            "If it will come again, order for it apart.",
        )
        dead, silent = (
            pd.Series(f(self.shop)[-1], values.columns) for f in (unusual.has_died, unusual.silence)
        )
        empty = (stock.iloc[:, 0] <= 0).reindex(values.columns, fill_value=False)
        for doubtful, cause in (
            (False, "It is taken to have ended, so the order is 0."),
            (
                True,
                "None is on hand, so it has ended or run out. Mark a stock-out in in_stock=FILE.",
            ),
        ):
            finding = "The product has stopped selling"
            self.flag(
                dead & (empty == doubtful),
                finding,
                silent.map("{} periods".format).get,
                cause,
                doubtful,
            )

    def missing_ahead(self, column: KnownColumn) -> None:
        rows, name = len(self.sales), column.name
        given, filled = column.given.iloc[rows:], column.filled.iloc[rows:]
        lacking = given.isna() & self.ahead & ~given.columns.isin(column.left_out)
        if column.kind == "event":  # a calendar may list its events alone, so only its end shows
            dense = column.given.iloc[:rows].tail(_RECENT).notna().mean() > 0.5
            reaches = column.given.notna().any(axis=1)[::-1].cummax()[::-1].iloc[rows:]
            lacking &= dense.to_numpy() | ~reaches.to_numpy()[:, None]

        def stand_in(product: str) -> str:
            date = lacking[product].idxmax()
            return f"{filled[product][date]:g} stands in from {label(date)}"

        self.flag(
            lacking.any(),
            f"{name} must be known for the periods that the order covers",
            stand_in,
            "Add rows with those dates and empty sales, or give calendar=FILE.",
        )

    def range_ahead(self, column: KnownColumn, seen: KnownColumn) -> None:
        """The forecast extrapolates an effect, so a value far out can multiply it."""
        rows = len(self.sales)
        then = _deviations(seen, len(self.trained_sales))[: len(self.trained_sales)]
        now, low, high = _deviations(column, rows)[rows:], then.min(), then.max()
        beyond = np.maximum(low - now, now - high) * self.ahead
        beyond = pd.DataFrame(beyond, column.filled.index[rows:], column.filled.columns)

        def beside_usual(product: str) -> str:
            values, date = column.filled[product], beyond[product].idxmax()
            return f"{values[date]:g} on {label(date)}, against a usual {values[:rows].median():g}"

        cause = "Check for a slip or another unit."
        self.flag(
            beyond.max() > (high - low) / 2 + 1e-6,
            f"The coming {column.name} lies {_OUTSIDE}",
            beside_usual,
            cause if high > low else "It never changed there, so it has no effect on the order.",
            doubtful=high > low,
        )

    def terms(self) -> None:
        def terms_of(shop: Shop) -> pd.DataFrame:
            own = shop.terms
            ratio = (own.shortage_cost / own.holding_cost).where(own.fill_rate.isna())
            columns = {
                "lead time and order cycle": shop.protection_interval,
                "ratio of shortage cost to holding cost": ratio,
                "share of demand that may be missed": 1 - own.fill_rate,
                "shelf life": own.shelf_life,
            }
            return pd.DataFrame(columns)

        now, then = terms_of(self.shop), terms_of(self.trained)
        for term in now:
            low, high = then[term].min(), then[term].max()
            self.flag(
                (now[term] > _FAR_TERM * high) | (now[term] < low / _FAR_TERM),
                f"The {term} lies {_OUTSIDE}, {low:.3g} to {high:.3g}",
                now[term].map("{:.3g}".format).get,
                "Check the file of items, or train again with it.",
                doubtful=True,
            )
        for key, stated in self.shop.stated.items():
            # Training did without the run's own value, which nobody has then set.
            is_default = self.shop.terms[key] == (getattr(Terms, key) or 1)
            if self.trained.stated[key].all():
                self.flag(
                    ~stated & is_default,
                    "The file of items lacks a term",
                    lambda _, key=key: key,  # type: ignore[misc]
                    "Add it there.",
                    doubtful=True,
                )

    def stock_and_orders(self, stock: pd.DataFrame, orders: pd.Series) -> None:
        """Against the most that a product has ever sold in as many periods as an order covers."""
        periods = pd.Series(np.ceil(self.shop.protection_interval).astype(int), self.sales.columns)
        most = pd.concat(
            [_most_sold(self.shop, periods), _most_sold(self.trained, periods)], axis=1
        )
        most, terms = most.max(axis=1)[self.products], self.shop.terms.loc[self.products]
        lot, position = terms[["pack_size", "min_order"]].max(axis=1), stock.sum(axis=1)

        def beside_sales(units: pd.Series) -> Callable[[str], str]:
            return lambda name: (
                f"{units[name]:,.0f}, against at most {most[name]:,.0f} in {periods[name]} periods"
            )

        self.flag(
            position > _FAR_STOCK * (most + lot + _FEW_UNITS),
            f"The stock lies {_OUTSIDE}",
            beside_sales(position),
            "Check that it is in the unit of the sales.",
            doubtful=True,
        )
        large = orders > _FAR_ORDER * most + _FEW_UNITS
        unexplained = "Check the last sales, the columns known ahead and the costs."
        for explains, cause in (
            (orders < 2 * lot, "Its pack_size or min_order is that large."),
            (-position > orders / 3, "It makes up for the negative stock, taken as a backlog."),
            (
                self.products.isin(self.flags.doubtful),
                "The likely cause is the input that is named above.",
            ),
            (terms["order_cost"] > 0, "Its order_cost makes large batches pay, so check that."),
            (True, unexplained),
        ):
            finding = "The order is far above what the product has ever sold"
            self.flag(large & explains, finding, beside_sales(orders), cause, cause == unexplained)
            large &= ~(large & explains)


def _deviations(column: KnownColumn, rows: int) -> np.ndarray:
    """The regressor less each product's median over its rows of sales."""
    return column.regressor - np.median(column.regressor[:rows], 0) * (column.kind != "event")


def _window_sums(table: pd.DataFrame, periods: int) -> pd.DataFrame:
    """The sum of every run of periods. pandas' `rolling` takes seconds on thousands of columns."""
    windows = sliding_window_view(table.to_numpy(float), min(periods, len(table)), axis=0)
    return pd.DataFrame(windows.sum(-1), columns=table.columns)


def _most_sold(shop: Shop, periods: pd.Series) -> pd.Series:
    periods = periods[periods.index.isin(shop.values.columns)]
    parts = [
        _window_sums(shop.values[names], count).max()
        for count, names in periods.groupby(periods).groups.items()
    ]
    return pd.concat(parts) if parts else pd.Series(dtype=float)
