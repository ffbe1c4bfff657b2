"""Small environments whose answers are known."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from qppo_lightning import Simulator, Step


class GaussianWalk(Simulator):
    """Each reward is the action plus standard normal noise."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Box(-np.inf, np.inf, (1,))

    def __init__(self, horizon=1, noise=1.0):
        self.horizon, self.noise = horizon, noise

    def reset(self, episodes, generator, group_size=1):
        self.generator, self.state = generator, torch.zeros(episodes, 1)
        return self.state

    def step(self, action):
        noise = torch.randn(len(action), generator=self.generator)
        return Step(self.state, action[:, 0] + self.noise * noise)


class ThreeBets(Simulator):
    """One choice, paid on the third step. At alpha = 0.2:

    bet  outcomes                       mean   quantile  CVaR
    0    -4 w.p. 0.4, else 14           6.8    -4        -4
    1    -20 w.p. 0.05, else 4          2.8     4        -2
    2    1                              1       1         1

    Uniform noise of width 0.2 makes the distributions continuous.
    """

    observation_space = spaces.Box(0, 1, (4,))
    action_space = spaces.Discrete(3)
    horizon = 3

    def reset(self, episodes, generator, group_size=1):
        draws = torch.rand(episodes // group_size, 2, generator=generator)
        self.noise, self.noise = draws.repeat_interleave(group_size, 0).T
        self.time = 0
        return torch.eye(4)[3].expand(episodes, 4)

    def step(self, action):
        if self.time == 0:
            self.bet = action
        self.time += 1
        unlucky = self.noise < torch.tensor([0.4, 0.05, 0])[self.bet]
        bad, good = torch.tensor([[-4.0, -20, 1], [14, 4, 1]])[:, self.bet]
        payout = torch.where(unlucky, bad, good) + 0.2 * (self.noise - 0.5)
        return Step(torch.eye(4)[self.bet], payout * (self.time == 3))


class Strict(gymnasium.Env):
    """Refuses any action outside its space, and ends after one to four steps."""

    def __init__(self, observation_space=None, action_space=None):
        self.observation_space = observation_space or spaces.Box(-1, 1, (2,))
        self.action_space = action_space or spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.left = self.np_random.integers(1, 5)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        assert self.left > 0, "stepped after the end"
        self.left -= 1
        return self.observation_space.sample(), 1.0, self.left == 0, False, {}


class Faulty(gymnasium.Env):
    """Sound for a number of steps, counted over all copies, and then not."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)
    steps = 0

    def __init__(self, fault, after=2_000):
        self.fault, self.after = fault, after
        Faulty.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        Faulty.steps += 1
        values = {
            "observation": 0.0,
            "reward": 0 if self.fault == "ties" else self.np_random.normal(),
        }
        if Faulty.steps > self.after:
            values[self.fault] = np.nan
        return np.float32([values["observation"]]), values["reward"], False, False, {}


class Lock(gymnasium.Env):
    """Costs 1 a step until six right moves in a row open it, which random play rarely manages."""

    observation_space = spaces.Discrete(7)
    action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 0
        return 0, {}

    def step(self, action):
        self.position = self.position + 1 if action == self.position % 3 else 0
        return self.position, -1.0, self.position == 6, False, {}


gymnasium.register("Strict-v0", Strict, max_episode_steps=3)
gymnasium.register("Endless-v0", Strict)
gymnasium.register("Faulty-v0", Faulty, max_episode_steps=5)
gymnasium.register("Lock-v0", Lock, max_episode_steps=10)


class SharedWalk(GaussianWalk):
    """The members of a group meet the same noise."""

    def reset(self, episodes, generator, group_size=1):
        self.group_size = group_size
        return super().reset(episodes, generator)

    def step(self, action):
        noise = torch.randn(len(action) // self.group_size, generator=self.generator)
        return Step(self.state, action[:, 0] + noise.repeat_interleave(self.group_size))


class Level(SharedWalk):
    """R = 4a - a^2 / 2 + aZ. The best action for a quantile is 4 + z, and so names its level."""

    action_space = spaces.Box(0, 8, (1,))

    def step(self, action):
        noise, a = super().step(0 * action).reward, action[:, 0]
        return Step(self.state, 4 * a - a**2 / 2 + a * noise)


class LatePayoff(GaussianWalk):
    """Pay 1 at the first step to receive 3 at the last."""

    action_space = spaces.Discrete(2)

    def __init__(self):
        super().__init__(horizon=20)

    def reset(self, episodes, generator, group_size=1):
        self.time = 0
        return super().reset(episodes, generator) + 1

    def step(self, action):
        self.paid = action.float() if self.time == 0 else self.paid
        self.time += 1
        noise = 0.1 * torch.randn(len(action), generator=self.generator)
        return Step(self.state, self.paid * {1: -1, 20: 3}.get(self.time, 0) + noise)


class Countdown(GaussianWalk):
    """Pays 1 a step, and ends after one to three of its six. It gives only the named flag."""

    def __init__(self, flag="terminated"):
        self.horizon, self.flag = 6, flag

    def reset(self, episodes, generator, group_size=1):
        self.left = torch.randint(1, 4, (episodes,), generator=generator)
        return super().reset(episodes, generator)

    def step(self, action):
        self.left = self.left - 1
        return Step(self.state, torch.ones(len(action)), **{self.flag: self.left <= 0})


class RandomLength(Simulator):
    """Shows the steps that are left, of 1 to 6, and those that were taken."""

    observation_space, action_space = spaces.Box(-99, 99, (2,)), spaces.Box(-1, 1, (1,))
    horizon = 4

    def reset(self, episodes, generator, group_size=1):
        self.state = torch.randint(1, 7, (episodes, 1), generator=generator) * torch.tensor(
            [1.0, 0]
        )
        return self.state

    def step(self, action):
        self.state = self.state + torch.tensor([-1, 1])
        return Step(self.state, action[:, 0] + self.state[:, 0], self.state[:, 0] == 0)


class RarelyEnds(RandomLength):
    """Gives no flag until it is told to."""

    ends = False

    def step(self, action):
        step = super().step(action)
        return step if self.ends else Step(*step[:2])
