"""What the policy sees of each product, and what the dynamics need, as tensors."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qppo_lightning.applications.replenishment.forecast import (
    HALF_LIVES,
    DemandForecast,
    Forecaster,
)
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.smoothing import ewma, lagged

FEATURES = len(HALF_LIVES) + 20
_PERIODS_A_YEAR = {"days": 364, "weeks": 52, "fortnights": 26, "months": 12}


class ShopTensors:
    """A shop's forecast as tensors from row `first` on, made when they are first needed."""

    def __init__(self, shop: Shop, forecaster: Forecaster, first: int = 0) -> None:
        self.shop, self.forecaster, self.first = shop, forecaster, first
        self.terms = torch.tensor(shop.terms.to_numpy().T, dtype=torch.float32)
        self.protection_interval = torch.tensor(shop.protection_interval, dtype=torch.float32)

    @functools.cached_property
    def forecast(self) -> DemandForecast:
        return DemandForecast(self.shop, self.forecaster)

    @functools.cached_property
    def features(self) -> Tensor:
        """[rows, products, FEATURES]. Each is of a size near 1 or less, and needs no scaling."""
        shape = self.shop.values.shape
        table = torch.empty((shape[0] - self.first, shape[1], FEATURES))
        for index, column in zip(range(FEATURES), _feature_columns(self.forecast), strict=True):
            table[..., index] = torch.tensor(np.broadcast_to(column, shape)[self.first :])
        return table.clamp_(-4, 4)

    @functools.cached_property
    def series(self) -> dict[str, Tensor]:
        """Each is [rows, products]."""
        forecast, terms = self.forecast, self.shop.terms
        holding, shortage = terms.holding_cost.to_numpy(), terms.shortage_cost.to_numpy()
        batch = forecast.batch()
        lot = np.maximum(batch, np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1)
        columns = {
            "mean": forecast.mean,
            "std": forecast.std,
            "batch": batch,
            "listed": forecast.listed,
            "demand": forecast.demand,
            "in_stock": self.shop.in_stock,
            "lot": lot,
            # About what a period of the product costs
            "size": forecast.std * np.sqrt(holding * (holding + shortage)) + holding * lot / 2,
            # From 1 for single units to 0 for lots of half the forecast's error
            "divisibility": (1 - 2 * lot / forecast.std).clip(min=0),
        }
        return {k: torch.tensor(v[self.first :], dtype=torch.float32) for k, v in columns.items()}


def _feature_columns(forecast: DemandForecast) -> Iterator[np.ndarray]:
    level, noise, valid = forecast.level, forecast.noise, forecast.valid * 1.0
    in_stds = forecast.ahead / forecast.std
    for half_life in HALF_LIVES:
        yield np.arcsinh((forecast.level_at(half_life) - level) * in_stds)
    for half_life in (4, math.inf):
        yield np.log(forecast.noise_at(half_life) / noise)
    for half_life in (3, 26):
        yield ewma(valid * (forecast.sales == 0), valid, half_life)
    yield np.log(level + 0.05).clip(max=4) / 2
    yield np.arcsinh(level * in_stds) - 1
    yield 2 / np.sqrt(1 + valid.cumsum(0))
    yield ewma(1 - valid, np.ones_like(valid), 2)
    terms, periods = forecast.shop.terms, forecast.protection_interval
    yield np.log(forecast.ahead / periods)
    yield np.log(forecast.factors_ahead(2 * periods) / forecast.ahead - 1 + 1e-6)
    yield 1 - forecast.factors_ahead(terms.lead_time.to_numpy()) / forecast.ahead
    yield from _last_year(forecast, in_stds)

    held = (terms.holding_cost * terms.order_every).to_numpy()
    shortage = terms.shortage_cost.to_numpy()
    yield stats.norm.ppf((shortage / (shortage + held)).clip(0.05, 0.999)) - 1
    yield np.log1p(terms.lead_time.to_numpy()) - 1
    yield np.log(terms.order_every.to_numpy())
    yield terms.backorders.to_numpy()
    yield terms.late_chance.to_numpy() * np.arcsinh(level * in_stds)
    yield np.arcsinh(forecast.batch() / forecast.std)
    yield np.arcsinh((np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1) / forecast.std)


def _last_year(forecast: DemandForecast, in_stds: np.ndarray) -> Iterator[np.ndarray]:
    """How the product's own sales changed from this date on a year ago, and what they were."""
    year = _PERIODS_A_YEAR.get(forecast.shop.frequency or "", 0)
    span = min(max(math.ceil(np.median(forecast.protection_interval)) + 1, year // 13), year)
    then, before = lagged(forecast.moving_average(span), year - span), lagged(forecast.level, year)
    known = lagged(forecast.valid.cumsum(0) > span, year) * (year > 0)
    change = (then - before) / (before + lagged(forecast.noise, year) + 1e-9)
    yield known * np.arcsinh(change * forecast.level * in_stds)
    yield known * np.arcsinh((then - forecast.level) * in_stds)
