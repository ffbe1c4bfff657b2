"""A portfolio on a user's prices: bootstrapped earlier dates to train, real later ones to test."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.data.prices import describe_long_gaps, refuse_jumps, refuse_total_losses
from qppo_lightning.data.table import Table
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.history import Split, bootstrap_rows, window_rows
from qppo_lightning.envs.portfolio import rules
from qppo_lightning.envs.portfolio.decision import target_weights, warn_of_other_risk, with_assets
from qppo_lightning.envs.portfolio.dynamics import Trading
from qppo_lightning.envs.portfolio.settings import PortfolioHistoryConfig
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective


class _Recorded(Trading):
    """A market that replays rows of recorded returns."""

    def __init__(self, config: PortfolioHistoryConfig, split: Split, prices: np.ndarray) -> None:
        super().__init__(config, list(split.table.values))
        self.split = split
        self.returns = prices[1:] / prices[:-1] - 1
        self._rows = torch.tensor(self.returns, dtype=torch.float32)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.returns.mean(0), np.atleast_2d(np.cov(self.returns.T))

    def _replay(self, rows: Tensor) -> Tensor:
        self._rows = self._rows.to(rows.device)
        return self._rows[rows]


class PortfolioHistory(_Recorded):
    """Draws on the training rows alone."""

    config: PortfolioHistoryConfig

    def __init__(self, config: PortfolioHistoryConfig, table: Table, rows: range) -> None:
        refuse_total_losses(table.prices, table.source)
        if not config.allow_jumps:
            refuse_jumps(table.prices, table.source)
        if config.infer_from_values and (gaps := describe_long_gaps(table.filled)):
            raise InputError(f"{table.source}: {gaps[0]}")
        split = Split(table, rows, config.horizon)
        split.check(least=max(config.window, 2 * config.block) + 1)
        super().__init__(config, split, table.prices.to_numpy()[rows.start : rows.stop])
        warn_of_other_risk(
            "The held-out volatility", table.prices.iloc[rows.stop - 1 :], split, config.window
        )

    def draw_returns(self, markets: int, generator: torch.Generator) -> Tensor:
        shape = (self.config.window + self.horizon, markets)
        return self._replay(bootstrap_rows(len(self.returns), shape, self.config.block, generator))

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        safest = self.hold(rules.minimum_variance(self.moments()[1]))
        return {**super().baselines(objective, discount), "minimum_variance": safest}

    def for_evaluation(self) -> Simulator:
        return self._held_out(self.split)

    def for_stress_test(self, trained: Simulator) -> Simulator:
        assert isinstance(trained, PortfolioHistory)
        table = with_assets(self.split.table, trained.names)
        return self._held_out(dataclasses.replace(self.split, table=table).against(trained.split))

    def decide(self, predict: Callable[[Any], Any], given: dict[str, Any]) -> dict[str, Any]:
        return target_weights(self.config, self.names, predict, given, self.split)

    def _held_out(self, split: Split) -> Simulator:
        # The first held-out decision looks back on a window of training dates, as a user would.
        first = split.start - self.config.window - 1
        return _HeldOut(self.config, split, split.table.prices.to_numpy()[first:])


class _HeldOut(_Recorded):
    def draw_returns(self, markets: int, generator: torch.Generator) -> Tensor:
        shape = (self.config.window + self.horizon, markets)
        return self._replay(window_rows(self.split.windows, shape, generator))

    def describe(self) -> dict[str, Any]:
        return self.split.describe()
