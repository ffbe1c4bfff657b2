"""Today's weights, from a user's latest prices (`qppo act`)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qppo_lightning.config.environments import READ_KEYS, ReadOptions
from qppo_lightning.config.parse import check_keys, expand
from qppo_lightning.config.typed import amounts
from qppo_lightning.data.prices import UNIT_JUMP, describe_jumps
from qppo_lightning.data.table import read_latest
from qppo_lightning.envs.portfolio.observation import observe, window_statistics
from qppo_lightning.envs.portfolio.settings import TradingConfig
from qppo_lightning.errors import InputError, suggest


def target_weights(
    config: TradingConfig, names: list[str], predict: Callable[[Any], Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Today is the first step of an episode: prices are 1 and the value is `initial_value`."""
    check_keys("act", given, "prices", "holdings", "holdings.*", *READ_KEYS)
    window = config.window
    table = read_latest(given, "prices", "prices", window + 1, config)
    if not isinstance(config, ReadOptions) and table.values.shape[1] == len(names):
        names = list(table.values)  # simulated assets have no names, so the file's order counts
    if missing := [name for name in names if name not in table.values]:
        raise InputError(
            f"{given['prices']} has no prices for {', '.join(missing)}. "
            f"The policy needs: {', '.join(names)}."
        )
    recent = table.values[names].tail(window + 1)
    if not getattr(config, "allow_jumps", False) and (jumps := describe_jumps(recent, UNIT_JUMP)):
        raise InputError(f"{given['prices']}: {jumps[0]}")
    prices = recent.to_numpy()
    shares = _holdings(given, names)
    held = shares * prices[-1] if shares.any() else np.ones(len(names))
    returns = torch.tensor(prices[1:] / prices[:-1] - 1).unsqueeze(1)
    statistics = window_statistics(returns, window)[0, 0]
    positions = torch.tensor(config.initial_value * held / held.sum())
    weights = predict(observe(statistics, positions, torch.ones_like(positions)).numpy()).astype(
        float
    )

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.round(6).tolist(), strict=True))

    decision = {"as_of": table.date(-1), "weights": by_name(weights)}
    if shares.any():
        decision["shares_to_trade"] = by_name(weights * held.sum() / prices[-1] - shares)
    return decision


def _holdings(given: dict[str, Any], names: list[str]) -> np.ndarray:
    named = {k.removeprefix("holdings."): v for k, v in given.items() if k.startswith("holdings.")}
    listed = expand(given.get("holdings", {}), "holdings")
    if not isinstance(listed, dict):
        return amounts(listed, "holdings", len(names), f"the shares of {', '.join(names)}")
    named.update(listed)
    for name in named:
        if name not in names:
            raise InputError(
                f"holdings names {name!r}, which the policy lacks. {suggest(name, names)}"
            )
    return amounts([named.get(name, 0) for name in names], "holdings", len(names), "")
