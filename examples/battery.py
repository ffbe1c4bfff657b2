"""A `Simulator` of your own, with a rule to beat. From the checkout:

qppo train env=examples.battery:Battery objective=cvar
"""

import math

import torch
from gymnasium import spaces

import qppo_lightning as qppo


class Battery(qppo.Simulator):
    """Trade a day's power with a battery. Prices swing with the hour, and wander at random."""

    observation_space = spaces.Box(-math.inf, math.inf, (3,))  # charge, price, hour
    action_space = spaces.Box(-0.25, 0.25, (1,))  # buy or sell up to a quarter of the capacity
    horizon = 24

    def __init__(self, wear: float = 2.0) -> None:
        self.wear = wear  # the cost of moving a full charge

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> torch.Tensor:
        self.generator, self.hour = generator, 0
        self.charge, self.deviation = torch.zeros(2, episodes, device=generator.device)
        return self.observe()

    def step(self, action: torch.Tensor) -> qppo.Step:
        bought = (self.charge + action[:, 0]).clamp(0, 1) - self.charge
        reward = -bought * self.price() - self.wear * bought.abs()
        noise = torch.randn(len(action), generator=self.generator, device=action.device)
        self.charge, self.deviation = self.charge + bought, 0.8 * self.deviation + 8 * noise
        self.hour += 1
        return qppo.Step(self.observe(), reward)

    def price(self) -> torch.Tensor:
        return 50 - 15 * math.sin(2 * math.pi * self.hour / 24) + self.deviation

    def observe(self) -> torch.Tensor:
        return torch.stack([self.charge, self.price(), torch.full_like(self.charge, self.hour)], 1)

    def baselines(self, objective: qppo.Objective, discount: float) -> dict[str, qppo.Rule]:
        def timetable(seen: torch.Tensor) -> torch.Tensor:
            hour = seen[:, 2:]
            return 0.25 * ((hour >= 4) & (hour < 8)) - 0.25 * (hour >= 16)

        def thresholds(seen: torch.Tensor) -> torch.Tensor:
            price, hour = seen[:, 1:2], seen[:, 2:]
            return torch.where((price > 60) | (hour >= 20), -0.25, 0.25 * (price < 40))

        return {"timetable": qppo.Rule(timetable), "thresholds": qppo.Rule(thresholds)}
