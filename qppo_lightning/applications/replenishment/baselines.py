"""The rules that planners use. They share the policy's forecast and keep the same terms."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.historical import Real, SearchSpace
from qppo_lightning.applications.replenishment.features import ShopTensors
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

    def projected(self) -> tuple[Tensor, Tensor]: ...


def weeks_of_cover(env: ShopState, periods: int, extra_cover: float) -> Act:
    """Up to a seasonal moving average, for the lead time, an order cycle and `extra_cover`."""
    forecast = env.data.forecast
    factors = forecast.factors_ahead(forecast.protection_interval + extra_cover)
    return up_to(env, forecast.moving_average(periods) * factors)


def last_year(env: ShopState, scale: float, safety: float) -> Act:
    """Up to last year's sales in the same periods, plus `safety` times their root."""
    sold = env.data.forecast.stretches.seasonal_naive.sum(0)
    return up_to(env, scale * sold + safety * np.sqrt(sold))


def up_to(env: ShopState, reorder_points: np.ndarray) -> Act:
    """Order up to the reorder points in a table of shape [rows, products]."""
    table = torch.tensor(reorder_points, dtype=torch.float32)
    return lambda _: _action(env, env.look_up(table))


def forecast_quantile(env: ShopState, scale: float, safety: float, batch: float = 0.0) -> Act:
    """Up to `scale` times the smoothed forecast, plus `safety` errors above the safety factor."""
    return lambda _: _action(env, _quantile(env, scale, safety), batch)


def s_and_S(env: ShopState, safety: float, batch: float) -> Act:
    """Below the forecast quantile s, up to s plus `batch` economic order quantities."""
    return forecast_quantile(env, 1.0, safety, batch)


def capped_base_stock(env: ShopState, safety: float, cap: float, batch: float) -> Act:
    """Up to the forecast quantile, but at most an order cycle's demand and `cap` of its errors.

    After Xin (2021). The cap keeps a run of lost sales from being made up for all at once.
    """

    def act(_: Tensor) -> Tensor:
        cycle, mean = env.now("cycle_share"), env.now("mean")
        most = cycle * mean + cap * cycle.sqrt() * env.now("std")
        position = env.stock.position.clamp(min=0)  # a backlog is made up for in full
        return _action(env, _quantile(env, 1.0, safety).minimum(position + most), batch)

    return act


def projection(env: ShopState, scale: float, safety: float, batch: float) -> Act:
    """What the order cycle needs, less the stock that the forecast leaves when the order arrives.

    Unlike the inventory position, that stock counts no lost sale as a backlog, and nothing that
    will have expired.
    """

    def act(_: Tensor) -> Tensor:
        lost, wasted = env.projected()
        return _action(env, _quantile(env, scale, safety, "cover_") - lost + wasted, batch)

    return act


def _quantile(env: ShopState, scale: float, safety: float, of: str = "") -> Tensor:
    errors = env.now("safety_factor") + safety
    return scale * env.now(f"{of}mean") + errors * env.now(f"{of}std")


def _action(env: ShopState, reorder_point: Tensor, batch: float = 0.0) -> Tensor:
    errors = (reorder_point - env.now("mean")) / env.now("std")
    log_batch = math.log(batch) if batch > 0 else _NO_BATCH
    return torch.stack([errors, torch.full_like(errors, log_batch)], 1)


RULES: dict[str, Callable[..., Act]] = {
    "moving_average_cover": weeks_of_cover,
    "forecast_quantile": forecast_quantile,
    "s_S": s_and_S,
    "capped_base_stock": capped_base_stock,
    "projection": projection,
    "last_year": last_year,
}


def search_spaces(data: ShopTensors) -> dict[str, SearchSpace]:
    """What is tuned in each rule."""
    shop, safety, scale, batch = data.shop, Real(0.0, 0.5), Real(1.0, 0.1), Real(1.0, 0.4)
    spans = [28, 7, 14, 56, 91, 364] if shop.frequency == "days" else [13, 4, 8, 26, 52]
    step = math.sqrt(np.median(shop.protection_interval)) / 2
    spaces: dict[str, SearchSpace] = {
        "moving_average_cover": {"extra_cover": Real(0.0, step), "periods": spans},
        "forecast_quantile": {"safety": safety, "scale": scale},
        "s_S": {"safety": safety, "batch": batch},
    }
    if data.version:
        batches: SearchSpace = {"batch": batch if shop.terms.order_cost.any() else [1.0]}
        spaces["capped_base_stock"] = {"safety": safety, "cap": Real(1.0, 1.0), **batches}
        spaces["projection"] = {"safety": safety, "scale": scale, **batches}
    if 0 < shop.periods_a_year < data.forecaster.rows:
        spaces["last_year"] = {"safety": Real(1.0, 1.0), "scale": scale}
    return spaces


def make_rule(env: ShopState, parameters: dict[str, Any]) -> Rule | None:
    if (space := search_spaces(env.data).get(name := parameters.get("rule", ""))) is None:
        return None
    own = {key: parameters[key] for key in space}
    return Rule(RULES[name](env, **own), {"rule": name, **own})
