"""What is known of each product's demand at the close of each row: a forecast, and features."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import stats

from qppo_lightning.envs.replenishment.seasons import Seasons, informative
from qppo_lightning.envs.replenishment.shop import Shop
from qppo_lightning.envs.smoothing import fading_mean, fading_sum, lagged

HALF_LIVES = (1, 2, 4, 8, 16, 32, 128, math.inf)
_OWN_WEEKDAYS = (math.inf, 16, 2)  # how many weeks the pooled weekday factors count for
_MOST_PRODUCTS_TO_CHOOSE = 500
FEATURES = len(HALF_LIVES) + 20


class Forecaster:
    """All that is fitted on the training rows: the seasons, and how fast a level is followed."""

    def __init__(self, shop: Shop, rows: int) -> None:
        self.seasons = Seasons(shop, rows)
        stride = math.ceil(shop.values.shape[1] / _MOST_PRODUCTS_TO_CHOOSE)
        valid = informative(shop)[:rows, ::stride]
        sales = shop.values.to_numpy()[:rows, ::stride] * valid
        dates, ahead = shop.values.index[:rows], round(float(np.median(shop.covered)))
        pooled = self.seasons.factors(dates, shop.known_on(dates)[:, ::stride])
        errors = {}
        for weeks in _OWN_WEEKDAYS if self.seasons.daily else _OWN_WEEKDAYS[:1]:
            exposure = valid * _own_weekdays(sales, valid, pooled, weeks, ahead)
            for half_life in HALF_LIVES[1:]:
                level = lagged(fading_mean(sales, exposure, half_life), ahead)
                missed = (sales - lagged(sales, ahead)).cumsum(0) - level * (
                    exposure - lagged(exposure, ahead)
                ).cumsum(0)
                errors[weeks, half_life] = np.sqrt(np.square(missed).sum(0)).sum()
        self.pooled_weeks, self.half_life = min(errors, key=lambda key: errors[key])


def _own_weekdays(
    sales: np.ndarray, valid: np.ndarray, pooled: np.ndarray, weeks: float, ahead: int
) -> np.ndarray:
    """The pooled factors, moved towards a product's own weekdays as known `ahead` rows before."""
    if weeks == math.inf:
        return pooled
    exposure = valid * pooled[: len(sales)]
    level = fading_mean(sales, exposure, 14)
    padding = ((0, len(pooled) - len(sales) + -len(pooled) % 7), (0, 0))

    def by_weekday(values: np.ndarray) -> np.ndarray:
        weekly = np.pad(values, padding).reshape(-1, 7, values.shape[1])
        return lagged(fading_sum(weekly, 26), math.ceil(ahead / 7)).reshape(-1, values.shape[1])

    prior = (
        weeks * by_weekday(level * valid) / np.maximum(by_weekday(valid * 1.0), 1e-9) + 2 * weeks
    )
    own = (by_weekday(sales) + prior) / (by_weekday(level * exposure) + prior)
    return pooled * own[: len(pooled)]


class Outlook:
    """Arrays of shape [rows, products], in which row t rests on the sales of rows 0 to t."""

    def __init__(self, shop: Shop, forecaster: Forecaster) -> None:
        self.shop, self.forecaster, self.valid = shop, forecaster, informative(shop)
        recorded, self.covered = shop.values.to_numpy(), shop.covered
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
        self.noise = self._noise(max(2 * forecaster.half_life, 16))
        self.ahead = self.factors_ahead(self.covered)
        self.mean = self.level * self.ahead
        """The forecast of demand until the order after today's arrives."""
        self.spread = self.noise * np.sqrt(self.covered) * (self.ahead / self.covered) ** 0.75
        """The size of its error."""
        self.demand = np.where(
            shop.in_stock, recorded, np.maximum(recorded, self._expected.round())
        )
        """The sales, and where they were cut short by a stock-out, at least the forecast."""

    def level_at(self, half_life: float) -> np.ndarray:
        """Exponentially smoothed sales a period, without the seasons."""
        return fading_mean(self.sales, self.exposure, half_life)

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

    def _noise(self, half_life: float) -> np.ndarray:
        """The deviation of one period's sales. One period of Poisson-like noise is presumed."""
        counted = self.valid & lagged(self.listed, 1)
        errors = fading_sum(counted * np.square(self.sales - self._expected), half_life)
        weights = fading_sum(counted * self.factors[: len(counted)] ** 1.5, half_life)
        variance = (errors + self.level + (0.3 * self.level) ** 2) / (weights + 1)
        return np.sqrt(variance + 0.01 + (0.01 * self.level) ** 2)

    def features(self, rows: slice) -> torch.Tensor:
        """[rows, products, FEATURES]. Each is of a size near 1 or less, and needs no scaling."""
        table = torch.empty((*self.level[rows].shape, FEATURES))
        for index, column in zip(range(FEATURES), self._columns(), strict=True):
            table[..., index] = torch.tensor(np.broadcast_to(column, self.level.shape)[rows])
        return table.clamp_(-4, 4)

    def _columns(self) -> Iterator[np.ndarray]:
        level, noise, valid = self.level, self.noise, self.valid * 1.0
        in_spreads = self.ahead / self.spread
        for half_life in HALF_LIVES:
            yield np.arcsinh((self.level_at(half_life) - level) * in_spreads)
        for half_life in (4, math.inf):
            yield np.log(self._noise(half_life) / noise)
        for half_life in (3, 26):
            yield fading_mean(valid * (self.sales == 0), valid, half_life)
        yield np.log(level + 0.05).clip(max=4) / 2
        yield np.arcsinh(level * in_spreads) - 1
        yield 2 / np.sqrt(1 + valid.cumsum(0))
        yield fading_mean(1 - valid, np.ones_like(valid), 2)
        yield np.log(self.ahead / self.covered)
        yield np.log(self.factors_ahead(2 * self.covered) / self.ahead - 1 + 1e-6)
        terms = self.shop.terms
        yield 1 - self.factors_ahead(terms.lead_time.to_numpy()) / self.ahead
        yield from self._last_year(in_spreads)

        held = (terms.holding_cost * terms.order_every).to_numpy()
        shortage = terms.shortage_cost.to_numpy()
        yield stats.norm.ppf((shortage / (shortage + held)).clip(0.05, 0.999)) - 1
        yield np.log1p(terms.lead_time.to_numpy()) - 1
        yield np.log(terms.order_every.to_numpy())
        yield terms.backorders.to_numpy()
        yield terms.late_chance.to_numpy() * np.arcsinh(level * in_spreads)
        yield np.arcsinh(self.batch() / self.spread)
        yield np.arcsinh(
            (np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1) / self.spread
        )

    def _last_year(self, in_spreads: np.ndarray) -> Iterator[np.ndarray]:
        """How the product's own sales changed from this date on a year ago, and what they were."""
        year = {"days": 364, "weeks": 52, "fortnights": 26, "months": 12}.get(
            self.shop.frequency or "", 0
        )
        span = min(max(math.ceil(np.median(self.covered)) + 1, year // 13), year)
        then, before = lagged(self.moving_average(span), year - span), lagged(self.level, year)
        known = lagged(self.valid.cumsum(0) > span, year) * (year > 0)
        change = (then - before) / (before + lagged(self.noise, year) + 1e-9)
        yield known * np.arcsinh(change * self.level * in_spreads)
        yield known * np.arcsinh((then - self.level) * in_spreads)

    def batch(self) -> np.ndarray:
        """The economic order quantity, as the unit in which a policy sizes its batches."""
        terms = self.shop.terms
        return np.sqrt(
            2 * (terms.order_cost / terms.holding_cost).to_numpy() * self.mean / self.covered
        )
