"""Inventories whose least long-run cost is known, as a user would write them."""

import math

import torch
from gymnasium import spaces
from scipy import stats

import qppo_lightning as qppo

# Zipkin's cases, by value iteration: for each penalty, the lead times 1 to 4
LOST_SALES = {
    4: (4.041, 4.395, 4.599, 4.729),
    9: (5.438, 6.094, 6.531, 6.836),
    19: (6.676, 7.664, 8.363, 8.887),
    39: (7.836, 9.106, 10.038, 10.794),
}


class LostSales(qppo.Simulator):
    """Poisson(5) demand, a holding cost of 1, and whole orders."""

    action_space: spaces.Space = spaces.MultiDiscrete([16])
    action_kind = "quantities"
    horizon = 60
    differentiable = True

    def __init__(self, penalty: float = 9, lead_time: int = 2) -> None:
        self.penalty, self.lead_time = penalty, lead_time
        self.observation_space = spaces.Box(-math.inf, math.inf, (lead_time,))

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> torch.Tensor:
        self.generator = generator
        self.pipeline = torch.full((episodes, self.lead_time), 5.0, device=generator.device)
        return self.pipeline

    def step(self, action: torch.Tensor) -> qppo.Step:
        left = self.pipeline[:, :1] - self.demand(self.pipeline[:, :1])
        cost = torch.maximum(left, -self.penalty * left)
        coming = torch.cat([self.pipeline[:, 1:], action.float()], 1)
        self.pipeline = torch.cat([coming[:, :1] + self.kept(left), coming[:, 1:]], 1)
        return qppo.Step(self.pipeline, -cost[:, 0])

    def demand(self, like: torch.Tensor) -> torch.Tensor:
        return torch.poisson(torch.full_like(like, 5), self.generator)

    def kept(self, left: torch.Tensor) -> torch.Tensor:
        return torch.maximum(left, torch.zeros_like(left))

    def least_cost(self) -> float:
        return LOST_SALES[int(self.penalty)][self.lead_time - 1]


class Backorders(LostSales):
    """Normal(5, 1.6) demand that waits, and orders of any size."""

    action_space = spaces.Box(0, 15, (1,))

    def demand(self, like: torch.Tensor) -> torch.Tensor:
        return 5 + 1.6 * torch.randn(like.shape, generator=self.generator, device=like.device)

    def kept(self, left: torch.Tensor) -> torch.Tensor:
        return left

    def least_cost(self) -> float:
        density = stats.norm.pdf(stats.norm.ppf(self.penalty / (self.penalty + 1)))
        return (self.penalty + 1) * 1.6 * math.sqrt(self.lead_time + 1) * density
