"""What looks wrong in the inputs of today's trades."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.allocation.market import Market
from qppo_lightning.applications.data.findings import Flags
from qppo_lightning.applications.data.table import Table
from qppo_lightning.io.text import number

_RECENT_ROWS, _FAR, _OTHER_UNIT = 20, 2.0, 1.8
_ROUNDING = 1e-6


def check_prices(latest: Table, trained: Table, flags: Flags) -> None:
    """Hold the latest prices against the run's own file, whose assets they have in its order."""
    now = latest.returns.tail(_RECENT_ROWS).std()
    highest = trained.returns.rolling(_RECENT_ROWS, min_periods=_RECENT_ROWS // 2).std().max()
    flags.add(
        "The recent volatility lies far outside what training saw",
        {
            name: f"{now[name]:.1%} a row, against at most {highest[name]:.1%}"
            for name in now.index[now > _FAR * highest + 1e-9]
        },
        "Check the last prices for a slip, a split or another unit.",
        doubtful=True,
    )
    if latest.is_dated and trained.is_dated and not (latest.holds_returns or trained.holds_returns):
        ratio = (latest.values / trained.values).dropna(how="all").tail(_RECENT_ROWS).median()
        flags.add(
            "The prices differ from the run's own on the same dates",
            {name: f"{number(ratio[name])} times" for name in _far_from_one(ratio)},
            "After a split or a change of currency, check that the holdings are in the same unit.",
            doubtful=True,
        )


def check_values(values: pd.Series, stated: pd.Series, flags: Flags) -> None:
    """Hold the shares at today's prices against the values that the holdings give."""
    flags.add(
        "The shares at today's price are far from the value in the holdings",
        {
            name: f"{number(values[name])} against {number(stated[name])}"
            for name in _far_from_one(values / stated)
        },
        "The shares count. Check for a split, another currency or a price in cents.",
        doubtful=True,
    )


def check_mandate(market: Market, weights: np.ndarray, flags: Flags) -> None:
    """Whole shares or a least trade may leave no way to keep a bound."""
    low, high, members, limits = market.mandate.bounds
    names, found = market.table.values.columns, {}
    for name, own, limit in zip(market.mandate.groups, members, limits, strict=True):
        if (total := weights @ own) > limit + _ROUNDING:
            found.update(dict.fromkeys(names[own], f"{total:.2%} in {name}, against {limit:.2%}"))
    allowed = weights.clip(low * market.listed[-1], high)
    for i in np.flatnonzero(np.abs(weights - allowed) > _ROUNDING):
        found[names[i]] = f"{weights[i]:.2%}, against {allowed[i]:.2%}"
    flags.add(
        "The weight after trading is outside the mandate",
        found,
        "No trades in whole shares, or of at least min_trade, were found that keep it.",
    )


def _far_from_one(ratio: pd.Series) -> pd.Index:
    return ratio.index[(ratio > _OTHER_UNIT) | (ratio < 1 / _OTHER_UNIT)]
