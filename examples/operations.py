"""Three Gymnasium problems from operations, each with the rule that a practitioner would tune.

qppo train env=gym:examples.operations:Machine-v0 objective=cvar \
  'baselines=[examples.operations:overhaul_when_worn]'
"""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

Reset = tuple[np.ndarray, dict]
Outcome = tuple[np.ndarray, float, bool, bool, dict]


class Liquidation(gymnasium.Env):
    """Sell a position in 20 steps (Almgren and Chriss, 2000). Haste costs, and waiting is a risk.

    The action is the share of the rest to sell. The last step sells all.
    """

    observation_space, action_space = spaces.Box(0, np.float32([1, 20])), spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.held, self.time = 1.0, 0
        return np.float32([self.held, self.time]), {}

    def step(self, action: np.ndarray) -> Outcome:
        self.time += 1
        sold = self.held * (1 if self.time == 20 else float(action[0]))
        self.held -= sold
        reward = self.held * self.np_random.standard_normal() - 25 * sold**2
        return np.float32([self.held, self.time]), reward, self.time == 20, False, {}


def almgren_chriss(observation: np.ndarray, urgency: float = 0.16) -> np.ndarray:
    left = 20 - observation[1]
    return np.float32([1 - math.sinh(urgency * (left - 1)) / math.sinh(urgency * max(left, 1))])


class Machine(gymnasium.Env):
    """Run a machine that wears, or overhaul it for 8. A breakdown costs 60."""

    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.wear = 0.0
        return np.float32([self.wear]), {}

    def step(self, action: int) -> Outcome:
        worn, luck = self.np_random.exponential(0.5), self.np_random.random()
        breaks = luck < (self.wear / 20) ** 3
        reward = -8 if action else -60 if breaks else 2
        self.wear = 0.0 if action or breaks else self.wear + worn
        return np.float32([self.wear]), reward, False, False, {}


def overhaul_when_worn(observation: np.ndarray, wear: float = 4.5) -> int:
    return int(observation[0] > wear)


class Seats(gymnasium.Env):
    """Price 40 seats on each of 30 days, from 10 to 80. The flight's popularity is not shown."""

    observation_space, action_space = spaces.Box(0, np.float32([40, 30])), spaces.Discrete(8)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.seats, self.days, self.popularity = 40, 30, self.np_random.lognormal(0, 0.3)
        return np.float32([self.seats, self.days]), {}

    def step(self, action: int) -> Outcome:
        price = 10.0 * (int(action) + 1)
        willing = self.np_random.exponential(30, self.np_random.poisson(6 * self.popularity))
        sold = min(int((willing > price).sum()), self.seats)
        self.seats, self.days = self.seats - sold, self.days - 1
        over = self.seats == 0 or self.days == 0
        return np.float32([self.seats, self.days]), price * sold, over, False, {}


def run_out_price(observation: np.ndarray, buyers: float = 5.0, least: float = 30.0) -> int:
    """The price at which so many `buyers` a day would just take the last seat on the last day."""
    seats, days = np.maximum(observation, 1)
    price = max(30 * math.log(buyers * days / seats), least)
    return int(np.clip(round(price / 10) - 1, 0, 7))


gymnasium.register("Liquidation-v0", Liquidation, max_episode_steps=20)
gymnasium.register("Machine-v0", Machine, max_episode_steps=100)
gymnasium.register("Seats-v0", Seats, max_episode_steps=30)
