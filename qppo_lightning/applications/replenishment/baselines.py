"""The rules that planners use. They share the policy's seasonal factors and keep the same terms."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.historical import Real, SearchSpace
from qppo_lightning.applications.replenishment.features import ShopTensors
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.stock import Stock
from qppo_lightning.envs.rule import Rule

_NO_BATCH = -30.0
Act = Callable[[Tensor], Tensor]


class ShopState(Protocol):
    """What a rule reads of the environment."""

    data: ShopTensors
    stock: Stock

    def now(self, name: str) -> Tensor: ...

    def look_up(self, table: Tensor) -> Tensor: ...


def weeks_of_cover(env: ShopState, periods: int, extra_cover: float) -> Act:
    """Up to a seasonal moving average, for the lead time, an order cycle and `extra_cover`."""
    forecast = env.data.forecast
    factors = forecast.factors_ahead(forecast.protection_interval + extra_cover)
    return up_to(env, forecast.moving_average(periods) * factors)


def up_to(env: ShopState, reorder_points: np.ndarray) -> Act:
    """Order up to the reorder points in a table of shape [rows, products]."""
    table = torch.tensor(reorder_points, dtype=torch.float32)
    return lambda _: _action(env, env.look_up(table), _NO_BATCH)


def forecast_quantile(
    env: ShopState, scale: float, safety: float, batch: float | None = None
) -> Act:
    """Up to `scale` times the smoothed forecast, plus `safety` errors above the textbook's number.

    That number is the normal quantile at each product's own ratio of costs.
    """
    log_batch = _NO_BATCH if batch is None else math.log(max(batch, 1e-9))

    def act(_: Tensor) -> Tensor:
        terms = env.stock.terms
        shortage, holding = terms["shortage_cost"], terms["holding_cost"] * terms["order_every"]
        critical_ratio = shortage / (shortage + holding)
        errors = torch.special.ndtri(critical_ratio.clamp(0.05, 0.999)) + safety
        reorder_point = scale * env.now("mean") + errors * env.now("std")
        return _action(env, reorder_point, log_batch)

    return act


def s_and_S(env: ShopState, safety: float, batch: float) -> Act:
    """Below the forecast quantile s, up to s plus `batch` economic order quantities."""
    return forecast_quantile(env, 1.0, safety, batch)


def _action(env: ShopState, reorder_point: Tensor, log_batch: float) -> Tensor:
    errors = (reorder_point - env.now("mean")) / env.now("std")
    return torch.stack([errors, torch.full_like(errors, log_batch)], 1)


RULES: dict[str, Callable[..., Act]] = {
    "moving_average_cover": weeks_of_cover,
    "forecast_quantile": forecast_quantile,
    "s_S": s_and_S,
}


def search_spaces(shop: Shop) -> dict[str, SearchSpace]:
    """What is tuned in each rule."""
    spans = [28, 7, 14, 56, 91, 364] if shop.frequency == "days" else [13, 4, 8, 26, 52]
    step = math.sqrt(np.median(shop.protection_interval)) / 2
    return {
        "moving_average_cover": {"extra_cover": Real(0.0, step), "periods": spans},
        "forecast_quantile": {"safety": Real(0.0, 0.5), "scale": Real(1.0, 0.1)},
        "s_S": {"safety": Real(0.0, 0.5), "batch": Real(1.0, 0.4)},
    }


def make_rule(env: ShopState, parameters: dict[str, Any]) -> Rule | None:
    if (name := parameters.get("rule", "")) not in RULES:
        return None
    own = {key: parameters[key] for key in search_spaces(env.data.shop)[name]}
    return Rule(RULES[name](env, **own), {"rule": name, **own})
