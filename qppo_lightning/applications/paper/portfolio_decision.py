"""Today's weights, from a user's latest prices (`qppo act`)."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.data.holdout import Split
from qppo_lightning.applications.data.latest import read_latest, warn_if_far
from qppo_lightning.applications.data.prices.alignment import (
    describe_long_gaps,
    refuse_jumps,
    refuse_total_losses,
)
from qppo_lightning.applications.data.table import Table
from qppo_lightning.config.parse import check_keys, expand
from qppo_lightning.config.typed import amounts
from qppo_lightning.envs.paper.portfolio.dynamics import Trading
from qppo_lightning.envs.paper.portfolio.observation import observe, window_statistics
from qppo_lightning.envs.paper.portfolio.settings import TradingConfig
from qppo_lightning.envs.protocols import Predict
from qppo_lightning.errors import InputError, suggest, warn
from qppo_lightning.io.text import find_name


def weights_in_simulated_market(
    market: Trading, predict: Predict, given: dict[str, Any]
) -> dict[str, Any]:
    return target_weights(market.config, market.names, predict, given)


def target_weights(
    config: TradingConfig,
    names: list[str],
    predict: Predict,
    given: dict[str, Any],
    split: Split | None = None,
) -> dict[str, Any]:
    """Today is the first step of an episode: prices are 1 and the value is `initial_value`."""
    check_keys("act", given, *TradingConfig.act_keys)
    window = config.window
    table = read_latest(
        given, "prices", "prices", window + 1, config, split.table if split else None
    )
    if split is None and table.values.shape[1] == len(names):
        names = list(table.values)  # simulated assets have no names, so the file's order counts
    table = with_assets(table, names)
    recent = table.prices.tail(window + 1)
    refuse_total_losses(recent, table.source)
    if not getattr(config, "allow_jumps", False):
        refuse_jumps(recent, table.source)
    if table.filled is not None and (gaps := describe_long_gaps(table.filled.tail(window + 1))):
        raise InputError(f"{table.source}: {gaps[0]}")
    if split is not None:
        warn_of_other_risk("The recent volatility", recent, split, window)
    # Returns give no price of a share, so holdings are then amounts of money.
    prices = (recent / recent.iloc[-1] if table.holds_returns else recent).to_numpy()
    shares = _holdings(given, names)
    held = shares * prices[-1] if shares.any() else np.ones(len(names))
    returns = torch.tensor(prices[1:] / prices[:-1] - 1).unsqueeze(1)
    statistics = window_statistics(returns, window)[0, 0]
    positions = torch.tensor(config.initial_value * held / held.sum())
    seen = observe(statistics, positions, torch.ones_like(positions))
    weights = predict(seen.numpy()).astype(float)

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.round(6).tolist(), strict=True))

    decision: dict[str, Any] = {"as_of": table.date(-1), "weights": by_name(weights)}
    if shares.any():
        decision["value"] = round(float(held.sum()), 6)
        decision["shares_to_trade"] = by_name(weights * held.sum() / prices[-1] - shares)
    return decision


def with_assets(table: Table, names: list[str]) -> Table:
    """The table with the policy's assets, in its order and under its names."""
    found = [find_name(name, table.values) for name in names]
    if found == [None] and table.values.shape[1] == 1:
        found = list(table.values)
        warn(f"{table.source} holds {found[0]}, but the policy was trained on {names[0]}.")
    if missing := [name for name, match in zip(names, found, strict=True) if match is None]:
        raise InputError(
            f"{table.source} has no prices for {', '.join(missing)}. "
            f"The policy needs: {', '.join(names)}."
        )
    return table.with_columns(dict(zip(map(str, found), names, strict=True)))


def warn_of_other_risk(what: str, prices: pd.DataFrame, split: Split, window: int) -> None:
    """Warn of assets that move far more, or less, than in any window of training."""
    trained = split.table.prices.iloc[split.rows.start : split.start].pct_change()
    warn_if_far(what, prices.pct_change().std(), trained.rolling(window).std().round(9))


def _holdings(given: dict[str, Any], names: list[str]) -> np.ndarray:
    named = {k.removeprefix("holdings."): v for k, v in given.items() if k.startswith("holdings.")}
    listed = expand(given.get("holdings", {}), "holdings")
    if not isinstance(listed, dict):
        return amounts(listed, "holdings", len(names), f"the shares of {', '.join(names)}")
    named = {find_name(name, names) or name: value for name, value in {**named, **listed}.items()}
    for name in named:
        if name not in names:
            raise InputError(
                f"holdings names {name!r}, which the policy lacks. {suggest(name, names)}"
            )
    return amounts([named.get(name, 0) for name in names], "holdings", len(names), "")
