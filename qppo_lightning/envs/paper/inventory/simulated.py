"""The paper's supply chains, under simulated demand."""

from typing import Any

import torch
from torch import Tensor

from qppo_lightning.envs.paper.inventory.demand import draw_demand, mean_wave
from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.paper.inventory.forecast_rules import demand_following, rule_from, seasonal
from qppo_lightning.envs.paper.inventory.rules import base_stock_rules
from qppo_lightning.envs.paper.inventory.settings import InventoryConfig
from qppo_lightning.envs.rule import Rule
from qppo_lightning.risk import Objective


class Inventory(SupplyChain):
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
        return {**rules, **base_stock_rules(self, objective, discount)}

    def rebuild_rule(self, parameters: dict[str, Any]) -> Rule | None:
        periodic = self._process.kind == "periodic"
        return rule_from(self, parameters, mean_wave(self._process) if periodic else None)
