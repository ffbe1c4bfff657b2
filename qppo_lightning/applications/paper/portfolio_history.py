"""A portfolio on a user's prices: bootstrapped earlier dates to train, real later ones to test."""

import copy
import dataclasses
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.data.holdout import Split
from qppo_lightning.applications.data.prices.alignment import (
    describe_long_gaps,
    refuse_jumps,
    refuse_total_losses,
)
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.paper.portfolio_decision import (
    target_weights,
    warn_of_other_risk,
    with_assets,
)
from qppo_lightning.applications.paper.settings import PortfolioHistoryConfig
from qppo_lightning.envs.paper.portfolio.dynamics import Trading
from qppo_lightning.envs.protocols import Facts, Predict
from qppo_lightning.envs.resampling import bootstrap_rows, window_rows
from qppo_lightning.envs.rule import Rule
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective
from qppo_lightning.risk.portfolios import minimum_variance
from qppo_lightning.runs.folder import holder_of


class PortfolioHistory(Trading):
    """Replays a block bootstrap of the training rows or, once `held_out`, real later windows."""

    config: PortfolioHistoryConfig
    held_out = False

    def __init__(self, config: PortfolioHistoryConfig, table: Table, rows: range) -> None:
        refuse_total_losses(table.prices, table.source)
        if not config.allow_jumps:
            refuse_jumps(table.prices, table.source)
        if not holder_of(config.files()[0]) and (gaps := describe_long_gaps(table.filled)):
            raise InputError(f"{table.source}: {gaps[0]}")
        split = Split(table, rows, config.horizon)
        split.check(least=max(config.window, 2 * config.block) + 1)
        self._replay(config, split, slice(rows.start, rows.stop))
        warn_of_other_risk(
            "The held-out volatility", table.prices.iloc[rows.stop - 1 :], split, config.window
        )

    def _replay(self, config: PortfolioHistoryConfig, split: Split, rows: slice) -> None:
        super().__init__(config, list(split.table.values))
        prices = split.table.prices.to_numpy()[rows]
        self.split, self.returns = split, prices[1:] / prices[:-1] - 1
        self._rows = torch.tensor(self.returns, dtype=torch.float32)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.returns.mean(0), np.atleast_2d(np.cov(self.returns.T))

    def draw_returns(self, markets: int, generator: torch.Generator) -> Tensor:
        shape = (self.config.window + self.horizon, markets)
        self._rows = self._rows.to(generator.device)
        if self.held_out:
            return self._rows[window_rows(self.split.windows, shape, generator)]
        return self._rows[bootstrap_rows(len(self.returns), shape, self.config.block, generator)]

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        safest = self.hold(minimum_variance(self.moments()[1]))
        return {**super().baselines(objective, discount), "minimum_variance": safest}

    def for_evaluation(self) -> Self:
        return self._tested_on(self.split)

    def for_stress_test(self, trained: Self) -> Self:
        table = with_assets(self.split.table, trained.names)
        return self._tested_on(dataclasses.replace(self.split, table=table).against(trained.split))

    def _tested_on(self, split: Split) -> Self:
        tested = copy.copy(self)
        tested.held_out = True
        # The first held-out decision looks back on a window of training dates, as a user would.
        tested._replay(self.config, split, slice(split.start - self.config.window - 1, None))
        return tested

    def describe(self) -> Facts:
        return cast(Facts, self.split.describe()) if self.held_out else {}

    def decide(self, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
        return target_weights(self.config, self.names, predict, given, self.split)
