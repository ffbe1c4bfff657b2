"""Inventory on a user's sales: bootstrapped earlier weeks to train, real later ones to test."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.data.table import Table
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.history import Split, bootstrap_rows, window_rows
from qppo_lightning.envs.inventory.decision import order_quantities, warn_of_other_demand
from qppo_lightning.envs.inventory.demand import single_demand
from qppo_lightning.envs.inventory.forecast_rules import demand_following
from qppo_lightning.envs.inventory.problems import OrderingProblem
from qppo_lightning.envs.inventory.settings import MAX_UNITS, InventoryHistoryConfig
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective

_WEEK = 7


class _Recorded(OrderingProblem):
    """A supply chain that replays recorded demand, sized to the training rows."""

    config: InventoryHistoryConfig

    def __init__(self, config: InventoryHistoryConfig, split: Split, rows: slice) -> None:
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
        self.split = split
        self.demand = torch.tensor(demand[rows], dtype=torch.float32)

    @abc.abstractmethod
    def draw_rows(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        """Row numbers of `demand`, in this shape of [periods, scenarios]."""

    def draw_demand(self, scenarios: int, generator: torch.Generator) -> Tensor:
        return self._replay(self.horizon, scenarios, generator)

    def draw_periods(self, scenarios: int, generator: torch.Generator) -> Tensor:
        if self.config.observe_history:
            return super().draw_periods(scenarios, generator)
        return self._replay(self.window + self.horizon, scenarios, generator)  # as a user sees it

    def _replay(self, periods: int, scenarios: int, generator: torch.Generator) -> Tensor:
        self.demand = self.demand.to(generator.device)
        return self.demand[self.draw_rows((periods, scenarios), generator)]


class InventoryHistory(_Recorded):
    """Draws on the training rows alone. Daily rows keep their weekday."""

    def __init__(self, config: InventoryHistoryConfig, table: Table, rows: range) -> None:
        steps = np.diff(table.values.index.to_numpy())
        daily = not table.is_dated or bool((steps == np.timedelta64(1, "D")).all())
        self.season = _WEEK if daily else 1
        self.block = self.season * math.ceil(config.block / self.season)
        split = Split(table, rows, config.horizon)
        split.check(least=2 * self.block)
        super().__init__(config, split, slice(rows.start + len(rows) % self.season, rows.stop))
        warn_of_other_demand("The held-out demand", table, rows.stop, split, self)

    def draw_rows(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        return bootstrap_rows(len(self.demand), shape, self.block, generator, self.season)

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        following = demand_following(self, objective, discount)
        return {**super().baselines(objective, discount), "demand_following": following}

    def for_evaluation(self) -> Simulator:
        return _HeldOut(self.config, self.split, slice(None))

    def for_stress_test(self, trained: Simulator) -> Simulator:
        assert isinstance(trained, InventoryHistory)
        warn_of_other_demand(
            "The tested demand", self.split.table, self.split.start, trained.split, trained
        )
        return _HeldOut(self.config, self.split.against(trained.split), slice(None))

    def decide(self, predict: Callable[[Any], Any], given: dict[str, Any]) -> dict[str, Any]:
        return order_quantities(self, predict, given, self.split)


class _HeldOut(_Recorded):
    def draw_rows(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        first = self.split.start - (shape[0] - self.horizon)  # any earlier periods come first
        return (first + window_rows(self.split.windows, shape, generator)).clamp(min=0)

    def describe(self) -> dict[str, Any]:
        return self.split.describe()
