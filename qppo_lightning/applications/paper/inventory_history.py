"""Inventory on a user's sales: bootstrapped earlier weeks to train, real later ones to test."""

import copy
import math
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.data.holdout import Split
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.paper.inventory_decision import (
    order_quantities,
    single_demand,
    warn_of_other_demand,
)
from qppo_lightning.applications.paper.settings import InventoryHistoryConfig
from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.paper.inventory.forecast_rules import demand_following, rule_from
from qppo_lightning.envs.paper.inventory.rules import base_stock_rules
from qppo_lightning.envs.paper.inventory.settings import MAX_UNITS
from qppo_lightning.envs.protocols import Facts, Predict
from qppo_lightning.envs.resampling import bootstrap_rows, window_rows
from qppo_lightning.envs.rule import Rule
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective

_WEEK = 7


class InventoryHistory(SupplyChain):
    """Replays a block bootstrap of the training rows or, once `held_out`, real later windows.

    Daily rows keep their weekday.
    """

    config: InventoryHistoryConfig
    held_out = False

    def __init__(self, config: InventoryHistoryConfig, table: Table, rows: range) -> None:
        steps = np.diff(table.values.index.to_numpy())
        daily = not table.is_dated or bool((steps == np.timedelta64(1, "D")).all())
        self.season = _WEEK if daily else 1
        self.block = self.season * math.ceil(config.block / self.season)
        split = Split(table, rows, config.horizon)
        split.check(least=2 * self.block)
        self._replay(config, split, slice(rows.start + len(rows) % self.season, rows.stop))
        warn_of_other_demand("The held-out demand", table, rows.stop, split, self)

    def _replay(self, config: InventoryHistoryConfig, split: Split, rows: slice) -> None:
        """Take the demand of these rows, with the stock and orders sized to the training rows."""
        demand, sized_by = single_demand(split.table, config.columns), split.trained_on or split
        training = sized_by.training.sum(axis=1).to_numpy()
        if not 0 < training.mean() < MAX_UNITS / 10:
            raise InputError(
                f"{split.table.source}: the mean demand of the training rows is "
                f"{training.mean():g}. It must lie above 0 and below {MAX_UNITS // 10:,}; "
                "change the unit or the column."
            )
        # Room for twice the mean, as in the paper, or for all but the rarest peaks.
        max_order = math.ceil(max(2 * training.mean(), np.quantile(training, 0.98)))
        super().__init__(config, round(training.mean()), max_order)
        self.split, self.demand = split, torch.tensor(demand[rows], dtype=torch.float32)

    def draw_demand(self, scenarios: int, generator: torch.Generator, before: int = 0) -> Tensor:
        """[before + horizon, scenarios], with so many periods `before` the episode."""
        shape, self.demand = (before + self.horizon, scenarios), self.demand.to(generator.device)
        if self.held_out:
            rows = self.split.start - before + window_rows(self.split.windows, shape, generator)
        else:
            rows = bootstrap_rows(len(self.demand), shape, self.block, generator, self.season)
        return self.demand[rows.clamp(min=0)]

    def draw_periods(self, scenarios: int, generator: torch.Generator) -> Tensor:
        if self.config.observe_history:
            return super().draw_periods(scenarios, generator)
        return self.draw_demand(scenarios, generator, self.window)  # as a user sees it

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        following = demand_following(self, objective, discount)
        return {**base_stock_rules(self, objective, discount), "demand_following": following}

    def rebuild_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return rule_from(self, parameters)

    def for_evaluation(self) -> Self:
        return self._tested_on(self.split)

    def for_stress_test(self, trained: Self) -> Self:
        warn_of_other_demand(
            "The tested demand", self.split.table, self.split.start, trained.split, trained
        )
        return self._tested_on(self.split.against(trained.split))

    def _tested_on(self, split: Split) -> Self:
        tested = copy.copy(self)
        tested.held_out = True
        tested._replay(self.config, split, slice(None))
        return tested

    def describe(self) -> Facts:
        return cast(Facts, self.split.describe()) if self.held_out else {}

    def decide(self, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
        return order_quantities(self, predict, given, self.split)
