"""Each product's demand forecast, as known at the close of each row."""

import functools
import math

import numpy as np
from scipy import special

from qppo_lightning.applications.replenishment.seasonality import Seasonality, informative
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.smoothing import ewm_sum, ewma, lagged

HALF_LIVES = (1, 2, 4, 8, 16, 32, 128, math.inf)
_OWN_WEEKDAYS = (math.inf, 16, 2)  # how many weeks the pooled weekday factors count for
_MOST_PRODUCTS_TO_CHOOSE = 500


class Forecaster:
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


class DemandForecast:
    """Arrays of shape [rows, products], in which row t rests on the sales of rows 0 to t."""

    def __init__(self, shop: Shop, forecaster: Forecaster) -> None:
        self.shop, self.forecaster, self.valid = shop, forecaster, informative(shop)
        recorded, periods = shop.values.to_numpy(), shop.protection_interval
        self.protection_interval = periods
        self.sales = recorded * self.valid
        dates = shop.dates(shop.reach)
        pooled = forecaster.seasons.factors(dates, shop.known_on(dates))
        self.factors = _own_weekdays(
            self.sales, self.valid, pooled, forecaster.pooled_weeks, len(dates) - len(recorded)
        )
        self._summed_factors = self.factors.cumsum(0)
        self.exposure = self.valid * self.factors[: len(recorded)]
        self.listed = recorded.cumsum(0) > 0
        self.level = self.level_at(forecaster.half_life)
        self._expected = lagged(self.level, 1) * self.factors[: len(recorded)]
        self.noise = self.noise_at(max(2 * forecaster.half_life, 16))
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
        summed, rows = self._summed_factors, np.arange(len(self.sales))[:, None]
        known = len(summed) - len(rows) - 1
        within = np.clip(periods, 0, known)
        whole, columns = within.astype(int), np.arange(summed.shape[1])
        total = (
            summed[rows + whole, columns]
            + (within - whole) * self.factors[rows + whole + 1, columns]
        )
        return (total - summed[: len(rows)]) * np.maximum(periods / known, 1)

    def noise_at(self, half_life: float) -> np.ndarray:
        """The deviation of one period's sales. One period of Poisson-like noise is presumed."""
        counted = self.valid & lagged(self.listed, 1)
        errors = ewm_sum(counted * np.square(self.sales - self._expected), half_life)
        weights = ewm_sum(counted * self.factors[: len(counted)] ** 1.5, half_life)
        variance = (errors + self.level + (0.3 * self.level) ** 2) / (weights + 1)
        return np.sqrt(variance + 0.01 + (0.01 * self.level) ** 2)

    def batch(self) -> np.ndarray:
        """The economic order quantity, as the unit in which a policy sizes its batches."""
        cost_ratio = (self.shop.terms.order_cost / self.shop.terms.holding_cost).to_numpy()
        return np.sqrt(2 * cost_ratio * self.mean / self.protection_interval)

    @functools.cached_property
    def expiry_chance(self) -> np.ndarray:
        """Roughly, the probability that a unit of safety stock expires. Zero for goods that keep.

        It has the periods after its order cycle in which to sell, and the noise works against it.
        """
        terms, periods = self.shop.terms, self.protection_interval
        life = terms.shelf_life.to_numpy()
        if np.isinf(life).all():
            return np.zeros(len(life))
        spare = (life.clip(max=1e9) - terms.order_every.to_numpy()).clip(min=0)
        errors = spare * self.mean / periods / (self.std * np.sqrt(1 + spare / periods))
        return 2 * special.ndtr(-errors) * np.isfinite(life)

    @property
    def overage_cost(self) -> np.ndarray:
        """What a unit too many costs over an order cycle."""
        terms = self.shop.terms
        held = (terms.holding_cost * terms.order_every).to_numpy()
        return held + self.expiry_chance * (terms.waste_cost.to_numpy() - held)

    def to_cover(self) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `std` as far as a delivery keeps, and as stock carries errors forward."""
        life, lead = (self.shop.terms[key].to_numpy() for key in ("shelf_life", "lead_time"))
        if np.isinf(life).all():
            return self.mean, self.std
        cycle = np.minimum(self.protection_interval - lead, life)
        share = (cycle + np.minimum(lead, life - 1)) / self.protection_interval
        return self.level * self.factors_ahead(lead + cycle), self.std * np.sqrt(share)
