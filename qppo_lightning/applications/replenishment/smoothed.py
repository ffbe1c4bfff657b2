"""Exponential smoothing under the shop's seasons: the simple forecast, and an input of others."""

import math

import numpy as np

from qppo_lightning.applications.replenishment.seasonality import Seasonality
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.unusual import informative
from qppo_lightning.applications.smoothing import ewm_sum, ewma, lagged

HALF_LIVES = (1, 2, 4, 8, 16, 32, 128, math.inf)
_OWN_WEEKDAYS = (math.inf, 16, 2)  # how many weeks the pooled weekday factors count for
_MOST_PRODUCTS_TO_CHOOSE = 500


class Smoothing:
    """All that is fitted on the training rows: the seasons, and how fast a level is followed."""

    def __init__(self, shop: Shop, rows: int) -> None:
        self.seasons = Seasonality(shop, rows)
        stride = math.ceil(shop.values.shape[1] / _MOST_PRODUCTS_TO_CHOOSE)
        valid = informative(shop)[:rows, ::stride]
        sales = shop.values.to_numpy()[:rows, ::stride] * valid
        dates, ahead = shop.values.index[:rows], round(float(np.median(shop.protection_interval)))
        pooled = self.seasons.factors(dates, shop.known_on(dates)[:, ::stride])
        errors = {}
        for weeks in _OWN_WEEKDAYS if self.seasons.daily else _OWN_WEEKDAYS[:1]:
            exposure = valid * _own_weekdays(sales, valid, pooled, weeks, ahead)
            for half_life in HALF_LIVES[1:]:
                level = lagged(ewma(sales, exposure, half_life), ahead)
                sold, exposed = ((x - lagged(x, ahead)).cumsum(0) for x in (sales, exposure))
                missed = sold - level * exposed
                errors[weeks, half_life] = np.sqrt(np.square(missed).sum(0)).sum()
        self.pooled_weeks, self.half_life = min(errors, key=lambda key: errors[key])


def _own_weekdays(
    sales: np.ndarray, valid: np.ndarray, pooled: np.ndarray, weeks: float, ahead: int
) -> np.ndarray:
    """The pooled factors, moved towards a product's own weekdays as known `ahead` rows before."""
    if weeks == math.inf:
        return pooled
    exposure = valid * pooled[: len(sales)]
    level = ewma(sales, exposure, 14)
    padding = ((0, len(pooled) - len(sales) + -len(pooled) % 7), (0, 0))

    def by_weekday(values: np.ndarray) -> np.ndarray:
        weekly = np.pad(values, padding).reshape(-1, 7, values.shape[1])
        return lagged(ewm_sum(weekly, 26), math.ceil(ahead / 7)).reshape(-1, values.shape[1])

    prior = (
        weeks * by_weekday(level * valid) / np.maximum(by_weekday(valid * 1.0), 1e-9) + 2 * weeks
    )
    own = (by_weekday(sales) + prior) / (by_weekday(level * exposure) + prior)
    return pooled * own[: len(pooled)]


def sum_ahead(values: np.ndarray, periods: np.ndarray, rows: range) -> np.ndarray:
    """The sum of `values` over each product's `periods` that follow each of the `rows`.

    The periods need not be whole. Rows outside the values count as zero.
    """
    whole, skipped = periods.astype(int), max(rows.start, 0)
    values = values[skipped : max(rows.stop + whole.max() + 1, 0)]
    summed, columns = np.pad(values, ((1, 0), (0, 0))).cumsum(0), np.arange(values.shape[1])
    starts = np.array(rows)[:, None] + 1 - skipped
    now, before, after = (
        summed[(starts + ahead).clip(0, len(values)), columns] for ahead in (0, whole, whole + 1)
    )
    return before + (periods - whole) * (after - before) - now


class Smoothed:
    """Arrays of shape [rows, products], in which row t rests on the sales of rows 0 to t."""

    def __init__(self, shop: Shop, smoothing: Smoothing) -> None:
        self.shop, self.smoothing, self.valid = shop, smoothing, informative(shop)
        recorded, periods = shop.values.to_numpy(), shop.protection_interval
        self.protection_interval = periods
        self.sales = recorded * self.valid
        self.dates = dates = shop.dates(shop.reach)
        pooled = smoothing.seasons.factors(dates, shop.known_on(dates))
        self.factors = _own_weekdays(
            self.sales, self.valid, pooled, smoothing.pooled_weeks, len(dates) - len(recorded)
        )
        self.exposure = self.valid * self.factors[: len(recorded)]
        self.listed = recorded.cumsum(0) > 0
        self.level = self.level_at(smoothing.half_life)
        self._expected = lagged(self.level, 1) * self.factors[: len(recorded)]
        self.noise = self.noise_at(max(2 * smoothing.half_life, 16))
        self.ahead = self.factors_ahead(periods)
        self.mean = self.level * self.ahead
        """The forecast of demand until the order after today's arrives."""
        self.std = self.noise * np.sqrt(periods) * (self.ahead / periods) ** 0.75
        """The standard deviation of its error."""
        self.demand = np.where(
            shop.in_stock, recorded, np.maximum(recorded, self._expected.round())
        )
        """The sales, and where they were cut short by a stock-out, at least the forecast."""

    def level_at(self, half_life: float) -> np.ndarray:
        """Exponentially smoothed sales a period, without the seasons."""
        return ewma(self.sales, self.exposure, half_life)

    def moving_average(self, periods: int) -> np.ndarray:
        """The same over the last periods. If all were out of stock, the smoothed level."""
        sales, exposure = ((x - lagged(x, periods)).cumsum(0) for x in (self.sales, self.exposure))
        return np.where(exposure > 1e-6, sales / np.maximum(exposure, 1e-6), self.level)

    def factors_ahead(self, periods: np.ndarray) -> np.ndarray:
        """The sum of each product's factors over its next `periods`, which need not be whole."""
        known = len(self.factors) - len(self.sales) - 1
        within = sum_ahead(self.factors, np.clip(periods, 0, known), range(len(self.sales)))
        return within * np.maximum(periods / known, 1)

    def noise_at(self, half_life: float) -> np.ndarray:
        """The deviation of one period's sales. One period of Poisson-like noise is presumed."""
        counted = self.valid & lagged(self.listed, 1)
        errors = ewm_sum(counted * np.square(self.sales - self._expected), half_life)
        weights = ewm_sum(counted * self.factors[: len(counted)] ** 1.5, half_life)
        variance = (errors + self.level + (0.3 * self.level) ** 2) / (weights + 1)
        return np.sqrt(variance + 0.01 + (0.01 * self.level) ** 2)
