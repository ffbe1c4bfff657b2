"""Supply chains to train on: the dynamics together with their rules and today's decision."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.inventory.decision import order_quantities
from qppo_lightning.envs.inventory.demand import draw_demand, mean_wave
from qppo_lightning.envs.inventory.dynamics import SupplyChain
from qppo_lightning.envs.inventory.forecast_rules import demand_following, seasonal
from qppo_lightning.envs.inventory.rules import tuned_rules
from qppo_lightning.envs.inventory.settings import InventoryConfig
from qppo_lightning.risk import Objective


class OrderingProblem(SupplyChain):
    """A supply chain that has baselines and answers `qppo act`."""

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        return tuned_rules(self, objective, discount)

    def decide(self, predict: Callable[[Any], Any], given: dict[str, Any]) -> dict[str, Any]:
        return order_quantities(self, predict, given)


class Inventory(OrderingProblem):
    """A supply chain under simulated demand."""

    def __init__(self, config: InventoryConfig) -> None:
        super().__init__(config)
        self._process = config.demand

    def draw_demand(self, scenarios: int, generator: torch.Generator) -> Tensor:
        return draw_demand(self._process, (self.horizon, scenarios), generator)

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        rules = {}
        if self._process.kind == "merton":
            rules["demand_following"] = demand_following(self, objective, discount)
        if self._process.kind == "periodic":
            rules["seasonal"] = seasonal(self, mean_wave(self._process), objective, discount)
        return {**rules, **super().baselines(objective, discount)}
