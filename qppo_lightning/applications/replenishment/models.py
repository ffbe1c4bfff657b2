"""The forecasts that compete with smoothing: last year's sales, and one LightGBM model for all.

A forecast is [2, rows, products]: the demand within the lead time, and in the order cycle after it.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.replenishment.seasonality import in_hindsight
from qppo_lightning.applications.replenishment.smoothed import Smoothed, sum_ahead
from qppo_lightning.applications.replenishment.unusual import silence
from qppo_lightning.applications.smoothing import ewma, lagged

_TREES, _MOST_EXAMPLES, _YOUNG = 150, 200_000, 4
_PARAMETERS = {
    **{"objective": "poisson", "num_leaves": 15, "feature_fraction": 0.6, "min_data_in_leaf": 50},
    **{"num_threads": 1, "deterministic": True, "force_row_wise": True, "seed": 0, "verbose": -1},
}


class Stretches:
    """What is known, at each row from `first` on, about the two stretches that an order spans."""

    def __init__(self, smoothed: Smoothed, first: int = 0) -> None:
        self.past, self.first, self.year = smoothed, first, smoothed.shop.periods_a_year
        self.week = 7 if self.year > 52 else 1
        self.ends = smoothed.shop.terms.lead_time.to_numpy(), smoothed.protection_interval
        self.periods = np.diff(self.ends, axis=0, prepend=0)[:, None]  # [2, 1, products]
        self.factors = self.total(smoothed.factors)
        self.smoothing = smoothed.level[first:] * self.factors

    def total(self, values: np.ndarray, lag: int = 0) -> np.ndarray:
        rows = range(self.first - lag, len(self.past.sales) - lag)
        return np.diff([sum_ahead(values, end, rows) for end in self.ends], axis=0, prepend=0)

    def sold(self, *lags: int) -> np.ndarray:
        """The stretches' sales so many rows earlier, made up for stock-outs. NaN if unknown."""
        past = self.past
        sales, exposure, factors = (
            sum(self.total(values, lag) for lag in lags)
            for values in (past.sales, past.exposure, past.factors)
        )
        known = exposure > 0.5 * factors
        sold = np.where(known, sales * factors / np.maximum(exposure, 1e-9) / len(lags), np.nan)
        return np.where(self.periods > 0, sold, 0)

    def years_ago(self, years: int, weeks: int = 1) -> np.ndarray:
        """Averaged with the stretches so many `weeks` before and after."""
        lag, week = years * self.year, weeks * self.week * (self.year >= 52)
        if lag - week < self.ends[1].max() + 1:  # that would not be past yet
            return np.full_like(self.smoothing, np.nan)
        return self.sold(lag - week, lag, lag + week)

    @functools.cached_property
    def last_year(self) -> np.ndarray:
        """The mean of the last two years, as far as there are any, and else smoothing."""
        one, two = self.years_ago(1), self.years_ago(2)
        return np.where(
            np.isnan(one), self.smoothing, np.where(np.isnan(two), one, (one + two) / 2)
        )

    @property
    def seasonal_naive(self) -> np.ndarray:
        """The same periods a year ago. Where those are unknown, the same as in the last weeks."""
        week, span = self.week, math.ceil(self.ends[1].max())
        recent = self.sold(week * math.ceil(span / week))
        naive = self.sold(self.year) if self.year >= span else recent
        return np.where(np.isnan(naive), np.where(np.isnan(recent), self.smoothing, recent), naive)

    def own(self) -> np.ndarray:
        """From the user's file: the latest forecast of each period. NaN where one is lacking."""
        known, row, product, units = self.past.shop.own_forecasts.T
        found = np.zeros_like(self.smoothing)
        for ahead in range(1, math.ceil(self.ends[1].max()) + 1):
            path, origin = np.full(self.past.sales.shape, np.nan), row - ahead
            usable = (origin >= known) & (origin < len(path))
            path[origin[usable].astype(int), product[usable].astype(int)] = units[usable]
            within = np.diff((np.array(self.ends) - ahead + 1).clip(0, 1), axis=0, prepend=0)[
                :, None
            ]
            found += np.where(within > 0, within * path[self.first :], 0)
        return found


class Boosted:
    """LightGBM on the rows of the `stretches`. Sales count in units of each series' own scale."""

    def __init__(self, stretches: Stretches) -> None:
        past, self.stretches, self.first = stretches.past, stretches, stretches.first
        self.scale = self._average(past.sales, past.valid * 1.0, 26 * stretches.week) + 0.5
        self.units = self.scale * stretches.periods
        self.seasoned = (past.valid.cumsum(0) >= _YOUNG)[self.first :] & (stretches.periods > 0)
        self.inputs = self._stacked(self._inputs())

    def fit(self, rows: int) -> str:
        """A model, as text, from the stretches that end within so many rows."""
        import lightgbm  # it takes a second, which most commands are spared

        target = self.stretches.sold(0) / np.maximum(self.units, 1e-9)
        ended = np.arange(target.shape[1])[:, None] + np.ceil(self.stretches.ends)[:, None] < rows
        examples = np.flatnonzero(ended & self.seasoned & np.isfinite(target))
        if len(examples) > _MOST_EXAMPLES:
            examples = np.random.default_rng(0).choice(examples, _MOST_EXAMPLES, replace=False)
        where = np.unravel_index(examples, target.shape)
        inputs, label = np.hstack([self.inputs[where], self._seasons(rows)[where]]), target[where]
        if not label.any():
            return ""
        weight = self.units[where]
        data = lightgbm.Dataset(inputs, label, weight=weight / weight.mean(), params=_PARAMETERS)
        return str(lightgbm.train(_PARAMETERS, data, _TREES).model_to_string())

    def predict(self, model: str, rows: slice) -> np.ndarray:
        """A product that is too new keeps its smoothing."""
        import lightgbm

        found, asked = self.stretches.smoothing[:, rows].copy(), self.seasoned[:, rows]
        if model and asked.any():
            booster: Any = lightgbm.Booster(model_str=model)
            seasons = self._seasons(self.first + rows.start + 1)
            inputs = [table[:, rows][asked] for table in (self.inputs, seasons)]
            rates = booster.predict(np.hstack(inputs), num_threads=1)
            found[asked] = rates * self.units[:, rows][asked]
        return found

    def _stacked(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        """[2, rows, products, inputs]"""
        shape = self.stretches.smoothing.shape
        return np.stack([np.broadcast_to(own, shape).astype(np.float32) for own in columns], -1)

    def _average(self, values: np.ndarray, weights: np.ndarray, half_life: float) -> np.ndarray:
        return ewma(values, weights, half_life)[self.first :]

    def _seasons(self, rows: int) -> np.ndarray:
        """The inputs that rest on the time of year, as the first `rows` show it."""
        stretches, past = self.stretches, self.stretches.past
        factors, valid = past.factors, past.valid
        if stretches.year > 1:
            factors = factors / past.smoothing.seasons.of_year(past.dates)[:, None]
            seen = past.sales[:rows], valid[:rows] * factors[:rows]
            factors = factors * in_hindsight(*seen, stretches.year, len(factors))[:, None]
        ahead = stretches.total(factors) / np.maximum(stretches.periods, 1e-9)
        levels = [
            self._average(past.sales, valid * factors[: len(valid)], half_life) / self.scale
            for half_life in (2 * stretches.week, 6 * stretches.week, past.smoothing.half_life)
        ]
        return self._stacked([ahead, levels[1], *(level * ahead for level in levels)])

    def _inputs(self) -> Iterator[np.ndarray]:
        stretches, past, shop = self.stretches, self.stretches.past, self.stretches.past.shop
        valid, periods = past.valid * 1.0, np.maximum(stretches.periods, 1e-9)
        week, scale, rows = stretches.week, self.scale, slice(self.first, None)
        average = functools.cache(functools.partial(ewma, past.sales, valid))
        for half_life in (1, 2 * week, 4 * week, 8 * week):
            yield average(half_life)[rows] / scale
        for level in (past.level, past.moving_average(13 * week), past.level_at(2 * week)):
            yield level[rows] * stretches.factors / periods / scale
        yield self._average(valid * (past.sales == 0), valid, 13)
        yield silence(shop)[rows]
        yield past.noise[rows] / scale
        yield np.log(scale)
        recent, age = average(4 * week), valid.cumsum(0)
        for years in (1, 2):
            lag = years * stretches.year
            same, around = stretches.years_ago(years, 0), stretches.years_ago(years)
            yield from (same / periods / scale, around / periods / scale)
            before = np.where(lagged(age, lag) > _YOUNG, lagged(recent, lag), np.nan)[rows]
            yield before / scale
            for groups in shop.groups:  # how the series like it went on from this date
                yield _ratio(same / periods, before, groups) * recent[rows] / scale
        for groups in shop.groups:
            yield _ratio(average(week)[rows], scale, groups)
        yield stretches.factors / periods
        yield np.array(stretches.ends)[:, None]
        for column in shop.known:
            usual = self._average(column.regressor[: len(valid)] * valid, valid, 8)
            yield stretches.total(column.regressor) / periods - usual


def _ratio(new: np.ndarray, old: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sum of `new` over that of `old` within each product's group, where both are known."""
    known = np.isfinite(new + old)

    def total(values: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(np.where(known, values, 0).reshape(-1, len(groups)).T)
        return table.groupby(groups).sum().to_numpy()[groups].T.reshape(known.shape)

    return np.where((base := total(old)) > 0, (total(new) + 1) / (base + 1), np.nan)
