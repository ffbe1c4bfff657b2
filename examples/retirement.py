"""Withdraw as much as possible in retirement, within a limit on ruin. From the checkout:

qppo train algo=pathwise env=examples.retirement:Retirement objective=mean alpha=0.05 \\
  limit.of=final_wealth limit.measure=cvar limit.floor=-205

The market is Forsyth's: stock and bills follow jump diffusions, in real terms.
"""

import math

import torch
from gymnasium import spaces
from tensordict import TensorDictBase

import qppo_lightning as qppo

# For stock and bills: drift, volatility, jumps a year, the chance that one is up, the two rates
MARKET = [
    [0.08912, 0.1460, 0.3263, 0.2258, 4.3625, 5.5335],
    [0.0046, 0.0130, 0.5053, 0.3958, 65.801, 57.793],
]
CORRELATION, MOST_JUMPS = 0.0842, 5


def gross_returns(years: int, episodes: int, generator: torch.Generator) -> torch.Tensor:
    """Shape [years, episodes, 2]."""
    shape, device = (years, episodes, 2), generator.device
    drift, volatility, rate, up, rise, fall = torch.tensor(MARKET, device=device).T
    noise = torch.randn(shape, generator=generator, device=device)
    noise[..., 1] = CORRELATION * noise[..., 0] + math.sqrt(1 - CORRELATION**2) * noise[..., 1]
    count = torch.poisson(rate.expand(shape), generator)
    side, size = torch.rand((2, MOST_JUMPS, *shape), generator=generator, device=device)
    jumps = -(1 - size).log() * torch.where(side < up, 1 / rise, -1 / fall)
    jumps = jumps * (torch.arange(MOST_JUMPS, device=device).view(-1, 1, 1, 1) < count)
    mean_jump = up * rise / (rise - 1) + (1 - up) * fall / (fall + 1) - 1
    return (drift - rate * mean_jump - volatility**2 / 2 + volatility * noise + jumps.sum(0)).exp()


class Retirement(qppo.Simulator):
    """Each year, withdraw 40 to 80 and split the rest. The return is the mean withdrawal."""

    observation_space = spaces.Box(-math.inf, math.inf, (2,))  # wealth, year
    action_space = spaces.Box(0, 1, (2,))  # the share of the extra 40, and the share in stock
    horizon = 30
    differentiable = True

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> torch.Tensor:
        self.returns = gross_returns(self.horizon, episodes, generator)
        self.wealth, self.year = self.returns.new_full((episodes,), 1000.0), 0
        return self.observe()

    def step(self, action: torch.Tensor) -> qppo.Step:
        withdrawn = torch.minimum(40 + 40 * action[:, 0], self.wealth.clamp(min=40))
        left, (stock, bills) = self.wealth - withdrawn, self.returns[self.year].T
        growth = torch.where(
            left > 0, torch.lerp(bills, stock, action[:, 1]), bills * math.exp(0.02)
        )
        self.wealth, self.year = left * growth, self.year + 1
        return qppo.Step(self.observe(), withdrawn / self.horizon)

    def observe(self) -> torch.Tensor:
        return torch.stack([self.wealth, torch.full_like(self.wealth, self.year)], 1)

    def metrics(self, episodes: TensorDictBase) -> dict[str, torch.Tensor]:
        return {"final_wealth": episodes["next", "observation"][:, -1, 0]}

    def trace(self, episode: TensorDictBase) -> dict[str, dict[str, list[float]]]:
        return {
            "Wealth": {"wealth": episode["observation"][:, 0].tolist()},
            "Withdrawn": {"a year": (self.horizon * episode["next", "reward"]).tolist()},
            "In stock": {"share": episode["action"][:, 1].tolist()},
        }
