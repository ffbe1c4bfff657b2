"""Small Gymnasium problems whose best policies are known. From the checkout:

qppo train env=gym:examples.problems:Newsvendor-v0 alpha=0.05
"""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

Reset = tuple[np.ndarray, dict]
Outcome = tuple[np.ndarray, float, bool, bool, dict]


class OneStep(gymnasium.Env):
    """One decision with nothing to observe, and one normal draw."""

    observation_space = spaces.Box(0, 1, (1,))

    def reward(self, action: float, noise: float) -> float:
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> Outcome:
        reward = self.reward(float(action[0]), self.np_random.standard_normal())
        return np.zeros(1, np.float32), reward, True, False, {}


class Newsvendor(OneStep):
    """Buy at 2 and sell at 3. The best order for a quantile is that quantile of the demand."""

    action_space = spaces.Box(0, 300, (1,))

    def reward(self, action: float, noise: float) -> float:
        return 3 * min(action, 100 * math.exp(noise / 2)) - 2 * action


class LevelCheck(OneStep):
    """The best action for the alpha-quantile is 4 + z_alpha, so a policy reveals its alpha."""

    action_space = spaces.Box(0, 8, (1,))

    def reward(self, action: float, noise: float) -> float:
        return 4 * action - action**2 / 2 + action * noise


class Betting(gymnasium.Env):
    """Stake eighths of the wealth, six times, on a bet that wins four times in five.

    The problem is from Mead and others' paper on return capping.
    """

    observation_space = spaces.Box(0, np.float32([256, 6]))
    action_space = spaces.Discrete(9)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.wealth, self.round = 16.0, 0
        return np.float32([self.wealth, self.round]), {}

    def step(self, action: int) -> Outcome:
        stake = min(self.wealth * int(action) / 8, 256 - self.wealth)
        change = stake if self.np_random.random() < 0.8 else -stake
        self.wealth += change
        self.round += 1
        over = self.round == 6 or not 0 < self.wealth < 256
        return np.float32([self.wealth, self.round]), change, over, False, {}


class GuardedMaze(gymnasium.Env):
    """The short way to the goal passes a guard, who adds a large random reward.

    The problem is from the same paper as `Betting`.
    """

    PLAN = (
        "########",
        "#      #",
        "# #### #",
        "#    # #",
        "#    # #",
        "#    #G#",
        "#    ! #",
        "########",
    )
    MOVES = ((-1, 0), (0, 1), (1, 0), (0, -1))
    observation_space = spaces.Box(0, 7, (2,))
    action_space = spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.place, self.steps = (6, 1), 0
        return np.float32(self.place), {}

    def step(self, action: int) -> Outcome:
        down, right = self.MOVES[action]
        row, column = self.place[0] + down, self.place[1] + right
        cell = self.PLAN[row][column]
        if cell != "#":
            self.place = (row, column)
        self.steps += 1
        reward = 10.0 * (cell == "G") - (self.steps <= 32)
        if cell == "!":
            reward += self.np_random.normal(0, 30)
        return np.float32(self.place), reward, cell == "G", False, {}


class SlipperyMaze(gymnasium.Env):
    """One move in ten slips, and the short way passes a trap that springs one time in ten.

    The problem follows Greenberg and others' paper on the cross-entropy soft-risk method.
    """

    PLAN = (
        "......",
        ".####.",
        ".#..#.",
        ".#..#.",
        ".####.",
        "S.X..G",
    )
    START, SLIP, TRAP_CHANCE, TRAP_COST, PRIZE, COSTLY_STEPS = (5, 0), 0.1, 0.1, 64, 16, 32
    observation_space = spaces.Box(0, 5, (2,))
    action_space = spaces.Discrete(4)

    def moved(self, place: tuple[int, int], action: int) -> tuple[int, int]:
        down, right = GuardedMaze.MOVES[action]
        row, column = place[0] + down, place[1] + right
        inside = 0 <= row < len(self.PLAN) and 0 <= column < len(self.PLAN[0])
        return (row, column) if inside and self.PLAN[row][column] != "#" else place

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.place, self.steps, self.armed = self.START, 0, True
        return np.float32(self.place), {}

    def step(self, action: int) -> Outcome:
        if self.np_random.random() < self.SLIP:
            action = self.np_random.integers(4)
        self.place = row, column = self.moved(self.place, action)
        self.steps += 1
        cell = self.PLAN[row][column]
        reward = float(self.PRIZE * (cell == "G") - (self.steps <= self.COSTLY_STEPS))
        if cell == "X" and self.armed:
            self.armed = False
            reward -= self.TRAP_COST * (self.np_random.random() < self.TRAP_CHANCE)
        return np.float32(self.place), reward, cell == "G", False, {}


class Deductible(gymnasium.Env):
    """Insure a share of ten rare losses, each larger than the last, at a steep premium."""

    STEPS, CHANCE, PREMIUM = 10, 0.0005, 0.15
    observation_space = spaces.Box(1, STEPS + 1, (1,))
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.time = 1
        return np.float32([self.time]), {}

    def step(self, action: np.ndarray) -> Outcome:
        cover, loss = float(action[0]), 10.0 * self.time
        struck = self.np_random.random() < self.CHANCE
        reward = -self.PREMIUM * cover * loss - struck * (1 - cover) * loss
        self.time += 1
        return np.float32([self.time]), reward, self.time > self.STEPS, False, {}


class Hedging(gymnasium.Env):
    """Hedge a sold call for 30 days. The policy sees the price, its holding and the day."""

    STRIKE, PREMIUM, DAYS, COST = 100.0, 2.7634, 30, 0.002
    DAILY_VOLATILITY = 0.2 / math.sqrt(250)
    observation_space = spaces.Box(0, np.float32([np.inf, 1, DAYS]))
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.price, self.holding, self.day = 100.0, 0.0, 0
        return np.float32([self.price, self.holding, self.day]), {}

    def step(self, action: np.ndarray) -> Outcome:
        holding, volatility = float(action[0]), self.DAILY_VOLATILITY
        change = volatility * self.np_random.standard_normal() - volatility**2 / 2
        price = self.price * math.exp(change)
        fee = self.COST * self.price * abs(holding - self.holding)
        reward = holding * (price - self.price) - fee
        self.price, self.holding, self.day = price, holding, self.day + 1
        if due := self.day == self.DAYS:
            reward += self.PREMIUM - max(price - self.STRIKE, 0)
        return np.float32([self.price, self.holding, self.day]), reward, due, False, {}


def delta_hedge(observation: np.ndarray) -> list[float]:
    """The textbook rule for `Hedging`: hold the Black-Scholes delta."""
    price, _, day = observation
    std = Hedging.DAILY_VOLATILITY * math.sqrt(max(Hedging.DAYS - day, 1))
    d1 = math.log(price / Hedging.STRIKE) / std + std / 2
    return [(1 + math.erf(d1 / math.sqrt(2))) / 2]


class Dam(gymnasium.Env):
    """Released water earns more from a fuller lake, but a rare storm may then flood the valley."""

    CAPACITY, STORM_CHANCE, FLOOD_COST = 10.0, 0.002, 20.0
    observation_space = spaces.Box(0, CAPACITY, (1,))
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.level = 5.0
        return np.float32([self.level]), {}

    def step(self, action: np.ndarray) -> Outcome:
        rain, storm, size = self.np_random.random(3)
        release = min(float(action[0]), self.level)
        revenue = release * self.level / self.CAPACITY
        level = self.level - release + 0.6 * rain + 8 * size * (storm < self.STORM_CHANCE)
        self.level = min(level, self.CAPACITY)
        reward = revenue - self.FLOOD_COST * (level - self.level)
        return np.float32([self.level]), reward, False, False, {}


class Underwriting(gymnasium.Env):
    """Twelve offers come in turn. An accepted one pays its premium, and may cost a claim.

    The policy sees the premium and how many offers are left. The best one also needs its return.
    """

    OFFERS, PREMIUMS, CLAIM, CHANCE = 12, (2, 3, 4, 5), 10, 0.1
    observation_space = spaces.Box(0, OFFERS, (2,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.left = self.OFFERS
        return self.next_offer(), {}

    def next_offer(self) -> np.ndarray:
        self.premium = self.PREMIUMS[int(self.np_random.random() * len(self.PREMIUMS))]
        return np.float32([self.premium, self.left])

    def step(self, action: int) -> Outcome:
        claim = self.CLAIM * (self.np_random.random() < self.CHANCE)
        reward, self.left = float(action * (self.premium - claim)), self.left - 1
        return self.next_offer(), reward, self.left == 0, False, {}


gymnasium.register("Newsvendor-v0", Newsvendor, max_episode_steps=1)
gymnasium.register("LevelCheck-v0", LevelCheck, max_episode_steps=1)
gymnasium.register("Betting-v0", Betting, max_episode_steps=6)
gymnasium.register("GuardedMaze-v0", GuardedMaze, max_episode_steps=100)
gymnasium.register("SlipperyMaze-v0", SlipperyMaze, max_episode_steps=64)
gymnasium.register("Deductible-v0", Deductible, max_episode_steps=10)
gymnasium.register("Hedging-v0", Hedging, max_episode_steps=30)
gymnasium.register("Underwriting-v0", Underwriting, max_episode_steps=12)
gymnasium.register("Dam-v0", Dam, max_episode_steps=400)
