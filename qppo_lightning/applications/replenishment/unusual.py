"""Sales that would mislead a forecast. Arrays are [rows, products]; row t rests on rows 0 to t."""

import numpy as np

from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.smoothing import lagged

_BULK_FACTOR, _BULK_UNITS, _FEWEST_SALES = 5, 20, 8
_SILENT_PERIODS = {"days": 42, "weeks": 6, "fortnights": 3, "months": 3}
_UNITS_MISSED = 30


def observed(shop: Shop) -> np.ndarray:
    """Which sales show the demand: those in stock, from a product's first sale on."""
    return shop.in_stock & (shop.values.to_numpy().cumsum(0) > 0)


def informative(shop: Shop) -> np.ndarray:
    """Which of them a forecast learns from."""
    return observed(shop) & ~bulk_sales(shop)


def bulk_sales(shop: Shop) -> np.ndarray:
    """Far above all that the product sold before, with no event known ahead to explain it.

    So a second such sale is none, and a forecast follows demand that has really jumped.
    """
    sales = shop.values.to_numpy()
    record = lagged(np.maximum.accumulate(sales), 1)
    seasoned = lagged((sales > 0).cumsum(0), 1) >= _FEWEST_SALES
    bulk = seasoned & (sales > _BULK_FACTOR * record + _BULK_UNITS)
    for column in (own for own in shop.known if own.kind == "event"):
        bulk &= column.regressor[: len(sales)] == 0
    return bulk


def silence(shop: Shop) -> np.ndarray:
    """The periods in stock since the last sale."""
    idle = (observed(shop) & (shop.values.to_numpy() == 0)).cumsum(0)
    return idle - np.maximum.accumulate(idle * (shop.values.to_numpy() > 0))


def has_died(shop: Shop) -> np.ndarray:
    """Silent for twice as long as ever before, and for so long that chance does not explain it."""
    sales, silent = shop.values.to_numpy(), silence(shop)
    longest = np.maximum.accumulate(lagged(silent, 1) * (sales > 0))
    usual = sales.cumsum(0) / np.maximum(observed(shop).cumsum(0) - silent, 1)
    least = _SILENT_PERIODS.get(shop.frequency or "", _SILENT_PERIODS["weeks"])
    return (silent >= least) & (silent > 2 * longest) & (usual * silent > _UNITS_MISSED)
