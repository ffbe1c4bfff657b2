"""What the policy sees of each product, and what the dynamics need, as tensors."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from qppo_lightning.applications.replenishment.forecast import DemandForecast, Forecaster
from qppo_lightning.applications.replenishment.service import fit_fill_rates
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.smoothed import HALF_LIVES
from qppo_lightning.applications.smoothing import ewma, lagged

FEATURES = (len(HALF_LIVES) + 20, len(HALF_LIVES) + 29)
"""How many there are in each `env.version`. A later one adds to those of an earlier one."""
_YOUNG = 16  # periods


class ShopTensors:
    """A shop's forecast as tensors from row `first` on, made when they are first needed.

    Fill rates are fitted on the rows before `fitted`.
    """

    def __init__(
        self, shop: Shop, forecaster: Forecaster, version: int, fitted: int, first: int = 0
    ) -> None:
        self.shop, self.forecaster, self.version = shop, forecaster, version
        self.fitted, self.first = fitted, first
        self.protection_interval = _tensor(shop.protection_interval)

    @functools.cached_property
    def forecast(self) -> DemandForecast:
        return DemandForecast(self.shop, self.forecaster, self.first)

    @functools.cached_property
    def terms(self) -> Tensor:
        """[terms, products]"""
        return _tensor(self.shop.terms.assign(shortage_cost=self.service[1]).to_numpy().T)

    @functools.cached_property
    def service(self) -> tuple[np.ndarray, np.ndarray]:
        """The safety factors, and each product's shortage cost, as given or from its fill rate.

        The textbook's safety factor is the normal quantile at the critical ratio of the costs.
        """
        terms, forecast = self.shop.terms, self.forecast
        shortage, asked = (
            terms.shortage_cost.to_numpy(copy=True),
            terms.fill_rate.notna().to_numpy(),
        )
        critical_ratio = shortage / (shortage + forecast.overage_cost).clip(min=1e-12)
        factors = special.ndtri(critical_ratio.clip(0.05, 0.999))
        if asked.any():
            past = {k: _tensor(v[: self.fitted, asked]) for k, v in self._columns().items()}
            factors[..., asked], shortage[asked] = fit_fill_rates(
                terms[asked], past, _tensor(forecast.factors[:, asked]), self.shop.pipeline_slots
            )
        return factors, shortage

    @functools.cached_property
    def features(self) -> Tensor:
        """[rows, products, features]. Each is of a size near 1 or less, and needs no scaling."""
        shape, count = self.shop.values.shape, FEATURES[self.version]
        table = torch.empty((shape[0] - self.first, shape[1], count))
        columns = itertools.islice(
            _feature_columns(self.forecast, self.service[0], self.version), count
        )
        for index, column in zip(range(count), columns, strict=True):
            table[..., index] = torch.tensor(np.broadcast_to(column, shape)[self.first :])
        return table.clamp_(-4, 4)

    @functools.cached_property
    def factors(self) -> Tensor:
        """The seasonal factors, [rows and those that follow, products]."""
        return _tensor(self.forecast.factors[self.first :])

    @functools.cached_property
    def series(self) -> dict[str, Tensor]:
        """Each is [rows, products]."""
        forecast, columns, (factors, shortage) = self.forecast, self._columns(), self.service
        std, lot, holding = forecast.std, columns["lot"], self.shop.terms.holding_cost.to_numpy()
        overage = np.maximum(
            forecast.overage_cost / self.shop.terms.order_every.to_numpy(), holding
        )
        in_lead_time = forecast.factors_ahead(self.shop.terms.lead_time.to_numpy()) / forecast.ahead
        columns.update(
            cycle_share=(1 - in_lead_time).clip(min=0),  # of `mean`, once today's order has arrived
            safety_factor=np.broadcast_to(factors, std.shape),
            # About what a period of the product costs
            size=std * np.sqrt(overage * (overage + shortage)) + holding * lot / 2,
            # From 1 for single units to 0 for lots of half the forecast's error
            divisibility=(1 - 2 * lot / std).clip(min=0),
        )
        return {key: _tensor(values[self.first :]) for key, values in columns.items()}

    def _columns(self) -> dict[str, np.ndarray]:
        """The series that do not depend on the cost of a shortage."""
        forecast, terms = self.forecast, self.shop.terms
        batch, (cover_mean, cover_std) = forecast.batch(), forecast.to_cover()
        return {
            "level": forecast.rate,
            "mean": forecast.mean,
            "std": forecast.std,
            "cover_mean": cover_mean,
            "cover_std": cover_std,
            "batch": batch,
            "listed": forecast.listed,
            "demand": forecast.demand,
            "in_stock": self.shop.in_stock,
            "lot": np.maximum(batch, np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1),
        }


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _feature_columns(
    forecast: DemandForecast, safety_factors: np.ndarray, version: int
) -> Iterator[np.ndarray]:
    level, noise, valid = forecast.level, forecast.noise, forecast.valid * 1.0
    in_stds = forecast.ahead / forecast.std
    for half_life in HALF_LIVES:
        yield np.arcsinh(
            (forecast.level_at(half_life) * forecast.ahead - forecast.mean) / forecast.std
        )
    for half_life in (4, math.inf):
        yield np.log(forecast.noise_at(half_life) / noise)
    for half_life in (3, 26):
        yield ewma(valid * (forecast.sales == 0), valid, half_life)
    yield np.log(level + 0.05).clip(max=4) / 2
    yield np.arcsinh(level * in_stds) - 1
    # An age that went on growing would tell the date.
    yield 2 / np.sqrt(1 + valid.cumsum(0).clip(max=_YOUNG if version else math.inf))
    yield ewma(1 - valid, np.ones_like(valid), 2)
    terms, periods = forecast.shop.terms, forecast.protection_interval
    yield np.log(forecast.ahead / periods)
    yield np.log(forecast.factors_ahead(2 * periods) / forecast.ahead - 1 + 1e-6)
    yield 1 - forecast.factors_ahead(terms.lead_time.to_numpy()) / forecast.ahead
    yield from _last_year(forecast, in_stds)

    yield safety_factors - 1
    yield np.log1p(terms.lead_time.to_numpy()) - 1
    yield np.log(terms.order_every.to_numpy())
    yield terms.backorders.to_numpy()
    yield terms.late_chance.to_numpy() * np.arcsinh(level * in_stds)
    yield np.arcsinh(forecast.batch() / forecast.std)
    yield np.arcsinh((np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1) / forecast.std)

    yield forecast.expiry_chance
    yield (terms.order_every / terms.shelf_life).to_numpy()
    yield np.log(forecast.overage_cost / (terms.holding_cost * terms.order_every).to_numpy() + 1e-3)
    yield from _groups(forecast, in_stds)


def _groups(forecast: DemandForecast, in_stds: np.ndarray) -> Iterator[np.ndarray]:
    """How the sales of the other series have just changed, and how they changed a year ago.

    First for those that share a leading key, such as the store, and then the last key.
    """
    level, (then, before, known) = forecast.level, _a_year_ago(forecast)
    usual = forecast.level_at(2 * forecast.smoothing.half_life)
    changes = [(forecast.level_at(1), level), (forecast.level_at(4), usual)]
    changes.append((known * then, known * before))
    weight = 1 / np.maximum(forecast.noise, 1)  # so that no large series speaks for its group
    *leading, last = (pd.factorize(own)[0] for _, own in forecast.shop.key_values.items())
    for keys in (leading, [last]):
        for new, old in changes:
            change = sum(
                _of_others(weight * (new - old), key) / (_of_others(weight * old, key) + 3)
                for key in keys
            )
            yield np.arcsinh(change / max(len(keys), 1) * level * in_stds)


def _of_others(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each column, the sum of the other columns in its group."""
    return pd.DataFrame(values.T).groupby(groups).transform("sum").to_numpy().T - values


def _a_year_ago(forecast: DemandForecast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A year ago: the sales a period from this date on, their level, and whether both are known."""
    year = forecast.shop.periods_a_year
    span = min(max(math.ceil(np.median(forecast.protection_interval)) + 1, year // 13), year)
    then, before = lagged(forecast.moving_average(span), year - span), lagged(forecast.level, year)
    return then, before, lagged(forecast.valid.cumsum(0) > span, year) * (year > 0)


def _last_year(forecast: DemandForecast, in_stds: np.ndarray) -> Iterator[np.ndarray]:
    """How the product's own sales changed from this date on a year ago, and what they were."""
    then, before, known = _a_year_ago(forecast)
    year = forecast.shop.periods_a_year
    change = (then - before) / (before + lagged(forecast.noise, year) + 1e-9)
    yield known * np.arcsinh(change * forecast.level * in_stds)
    yield known * np.arcsinh((then - forecast.level) * in_stds)
