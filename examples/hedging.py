"""Option hedging with costs, by gradients through the simulator. From the checkout:

qppo train algo=pathwise env=examples.hedging:Hedging objective=cvar alpha=0.05
"""

import math

import torch
from gymnasium import spaces

import qppo_lightning as qppo

STRIKE, PREMIUM, VOLATILITY = 100.0, 2.7634, 0.2 / math.sqrt(250)


class Hedging(qppo.Simulator):
    """Hold up to one share against a sold call. Every trade costs a share of its value."""

    observation_space = spaces.Box(0, math.inf, (3,))  # price, holding, day
    action_space = spaces.Box(0, 1, (1,))
    horizon = 30
    differentiable = True

    def __init__(self, cost: float = 0.002) -> None:
        self.cost = cost

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> torch.Tensor:
        noise = torch.randn(self.horizon, episodes, generator=generator, device=generator.device)
        self.growth = (VOLATILITY * noise - VOLATILITY**2 / 2).exp()
        self.price, self.holding, self.day = STRIKE + 0 * noise[0], 0 * noise[0], 0
        return self.observe()

    def step(self, action: torch.Tensor) -> qppo.Step:
        holding, price = action[:, 0], self.price * self.growth[self.day]
        fee = self.cost * self.price * (holding - self.holding).abs()
        reward = holding * (price - self.price) - fee
        self.price, self.holding, self.day = price, holding, self.day + 1
        if self.day == self.horizon:
            reward = reward + PREMIUM - (price - STRIKE).relu()
        return qppo.Step(self.observe(), reward)

    def observe(self) -> torch.Tensor:
        return torch.stack([self.price, self.holding, torch.full_like(self.price, self.day)], 1)

    def baselines(self, objective: qppo.Objective, discount: float) -> dict[str, qppo.Rule]:
        def delta(seen: torch.Tensor) -> torch.Tensor:
            std = VOLATILITY * (self.horizon - seen[:, 2:]).clamp(min=1).sqrt()
            return torch.special.ndtr((seen[:, :1] / STRIKE).log() / std + std / 2)

        return {"delta_hedge": qppo.Rule(delta)}
