"""The paper's section 6.3: a serial supply chain with lost sales."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.envs.base import ActionKind, BuiltIn, Step, Trace, share
from qppo_lightning.envs.paper.inventory.settings import SupplyChainConfig
from qppo_lightning.envs.spaces import whole

if TYPE_CHECKING:
    from tensordict import TensorDictBase


class SupplyChain(BuiltIn):
    """Echelon 1 serves the customer and the last one buys from an unlimited manufacturer.

    The state is the last periods, oldest first, each a row of inventory,
    lost sales, goods shipped to each echelon and demand on each echelon.
    Subclasses supply the customer's demand.
    """

    action_kind: ActionKind = "quantities"
    differentiable = True

    def __init__(self, config: SupplyChainConfig, start: float = 10, max_order: int = 20) -> None:
        self.config = config
        self.horizon = config.horizon
        self.lead_times = config.lead_times
        self.echelons = len(config.lead_times)
        self.window = config.window or max(config.lead_times)
        self.max_order = config.max_order or max_order
        self.initial_inventory = np.broadcast_to(config.initial_inventory or start, self.echelons)
        self.initial_pipeline = np.broadcast_to(config.initial_pipeline or start, self.echelons)
        shape = (self.window, 4 * self.echelons)
        self.observation_space = spaces.Box(0, np.finfo(np.float32).max, shape, np.float32)
        self.action_space = spaces.MultiDiscrete([self.max_order + 1] * self.echelons)
        known = torch.zeros(self.window, 4, self.echelons)
        known[-1, 0] = known[:, 3, 0] = 1
        self._known = known.flatten()
        self._known[[cell for cells in self.in_transit() for cell in cells]] = 1

    @abc.abstractmethod
    def draw_demand(self, scenarios: int, generator: torch.Generator) -> Tensor:
        """The customer's demand, shape [horizon, scenarios]."""

    def draw_periods(self, scenarios: int, generator: torch.Generator) -> Tensor:
        """The demand of the `window` periods before an episode, here none, and then its own."""
        demand = self.draw_demand(scenarios, generator)
        return torch.cat([demand.new_zeros(self.window, scenarios), demand])

    def observe(self, history: Tensor) -> Tensor:
        """What the policy sees of the state, [episodes, features], in training and in `qppo act`.

        Without `observe_history`, that is today's stock, the goods on their way and the
        customer's demand. The other cells are zero.
        """
        return history if self.config.observe_history else history * self._known.to(history)

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        demand = share(self.draw_periods(episodes // group_size, generator), group_size, dim=1)
        self._demand = demand[self.window :].unsqueeze(-1).unbind()
        nothing = np.zeros(self.echelons)
        row = np.concatenate([self.initial_inventory, nothing, self.initial_pipeline, nothing])
        self._history = demand.new_tensor(row).repeat(episodes, self.window)
        self._history[:, 3 * self.echelons :: 4 * self.echelons] = demand[: self.window].T
        self._stock = self._history[:, -4 * self.echelons : -3 * self.echelons]
        self._arriving = torch.tensor(
            [cells[0] for cells in self.in_transit()], device=demand.device
        )
        self._unit_profits = demand.new_tensor(self.unit_profits().sum(1))
        self._time = 0
        return self.observe(self._history)

    def step(self, action: Tensor) -> Step:
        width = 4 * self.echelons
        orders = whole(action.reshape(-1, self.echelons).float().clamp(0, self.max_order))
        demand = self._demand[self._time]
        available = self._stock + self._history.index_select(1, self._arriving)
        if self.echelons > 1:  # the others' demand is the order from below
            demand = torch.cat([demand, orders[:, :-1]], 1)
        sold = torch.minimum(demand, available)
        shipped = [sold[:, 1:], orders[:, -1:]] if self.echelons > 1 else [orders]
        self._stock = available - sold
        row = torch.cat([self._stock, demand - sold, *shipped, demand], 1)
        self._history = torch.cat([self._history[:, width:], row], 1)
        self._time += 1
        return Step(self.observe(self._history), row @ self._unit_profits)

    def in_transit(self) -> list[list[int]]:
        """For each echelon, the flat observation's cells of goods on their way, oldest first."""
        cells = np.arange(self.window * 4 * self.echelons).reshape(self.window, 4, -1)
        return [cells[-lead:, 2, i].tolist() for i, lead in enumerate(self.lead_times)]

    def unit_profits(self) -> np.ndarray:
        """The matrix that maps a period's row to each echelon's profit.

        Sales are demand less lost sales, so profit is linear in the row.
        """
        selling, buying = np.array(self.config.prices[:-1]), np.array(self.config.prices[1:])
        holding, penalty = np.array([self.config.holding_costs, self.config.lost_sale_penalties])
        if self.config.charge_on_sale:
            # A credit at the horizon alone would miss the shorter returns that QPPO learns from.
            selling, buying = selling - buying[-1], buying - buying[-1]
        return np.vstack([np.diag(x) for x in (-holding, -penalty - selling, -buying, selling)])

    def trace(self, episode: TensorDictBase) -> Trace:
        # Lost sales and upstream demand may be hidden from the policy, so they are worked out.
        before, width = episode["observation"], 4 * self.echelons
        stock, _, shipped, seen = episode["next", "observation"][:, -width:].split(self.echelons, 1)
        demand = torch.cat([seen[:, :1], episode["action"][:, :-1]], 1)
        arrived = before[:, [cells[0] for cells in self.in_transit()]]
        lost = demand - (before[:, -width : self.echelons - width] + arrived - stock)
        rows = torch.cat([stock, lost, shipped, demand], 1)
        flows = {"demand": demand, "orders": episode["action"], "stock": stock, "lost sales": lost}
        profit = rows @ rows.new_tensor(self.unit_profits())
        panels = {
            f"Echelon {i + 1}: units": {name: flow[:, i].tolist() for name, flow in flows.items()}
            for i in range(self.echelons)
        }
        panels["Profit"] = {f"echelon {i + 1}": profit[:, i].tolist() for i in range(self.echelons)}
        return panels
