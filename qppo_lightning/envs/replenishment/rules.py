"""The rules that planners use. They share the policy's seasonal factors and keep the same terms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.replenishment.dynamics import Stocking
from qppo_lightning.envs.timeline import Choices

_NO_BATCH = -30.0
Act = Callable[[Tensor], Tensor]


def weeks_of_cover(shop: Stocking, periods: int, extra_cover: float) -> Act:
    """Up to a seasonal moving average, for the lead time, an order cycle and `extra_cover`."""
    outlook = shop.data.outlook
    levels = outlook.moving_average(periods) * outlook.factors_ahead(outlook.covered + extra_cover)
    return up_to(shop, levels)


def up_to(shop: Stocking, levels: np.ndarray) -> Act:
    """Order up to the levels in a table of shape [rows, products]."""
    table = torch.tensor(levels, dtype=torch.float32)
    return lambda _: _action(shop, shop.look_up(table), _NO_BATCH)


def forecast_quantile(
    shop: Stocking, scale: float, safety: float, batch: float | None = None
) -> Act:
    """Up to `scale` times the smoothed forecast, plus `safety` errors above the textbook's number.

    That number is the normal quantile at each product's own ratio of costs.
    """

    def act(_: Tensor) -> Tensor:
        terms = shop.stock.terms
        ratio = terms["shortage_cost"] / (
            terms["shortage_cost"] + terms["holding_cost"] * terms["order_every"]
        )
        errors = torch.special.ndtri(ratio.clamp(0.05, 0.999)) + safety
        level = scale * shop.now("mean") + errors * shop.now("spread")
        return _action(shop, level, _NO_BATCH if batch is None else math.log(max(batch, 1e-9)))

    return act


def s_and_S(shop: Stocking, safety: float, batch: float) -> Act:
    """Below the forecast quantile s, up to s plus `batch` economic order quantities."""
    return forecast_quantile(shop, 1.0, safety, batch)


def _action(shop: Stocking, level: Tensor, log_batch: float) -> Tensor:
    errors = (level - shop.now("mean")) / shop.now("spread")
    return torch.stack([errors, torch.full_like(errors, log_batch)], 1)


RULES: dict[str, Callable[..., Act]] = {
    "moving_average_cover": weeks_of_cover,
    "forecast_quantile": forecast_quantile,
    "s_S": s_and_S,
}


def choices(shop: Stocking) -> dict[str, Choices]:
    """What is tuned in each rule."""
    spans = [28, 7, 14, 56, 91, 364] if shop.table.frequency == "days" else [13, 4, 8, 26, 52]
    step = math.sqrt(np.median(shop.data.shop.covered)) / 2
    return {
        "moving_average_cover": {"extra_cover": (0.0, step), "periods": (spans,)},
        "forecast_quantile": {"safety": (0.0, 0.5), "scale": (1.0, 0.1)},
        "s_S": {"safety": (0.0, 0.5), "batch": (1.0, 0.4)},
    }


def make_rule(shop: Stocking, parameters: dict[str, Any]) -> Rule | None:
    if (name := parameters.get("rule", "")) not in RULES:
        return None
    own = {key: parameters[key] for key in choices(shop)[name]}
    return Rule(RULES[name](shop, **own), {"rule": name, **own})
