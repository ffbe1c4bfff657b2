"""Gymnasium environments that refuse what they should never be asked."""

import os
import random
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium import spaces


class Countdown(gymnasium.Env):
    """It shows the steps that are left, and pays 1 for each."""

    observation_space = spaces.Box(0, 5, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, frameskip=1):
        self.frameskip = frameskip  # TorchRL passes it

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(1, 5)
        return np.float32([self.left]), {}

    def step(self, action):
        assert self.left > 0
        self.left -= 1
        return np.float32([self.left]), 1.0, bool(self.left == 0), False, {}


class Old(Countdown):
    def step(self, action):
        return np.float32([1]), 1.0, False, {}


class Hanging(Countdown):
    def step(self, action):
        Path(f"hangs-{os.getpid()}").touch()
        time.sleep(600)


class Doors(gymnasium.Env):
    """One choice of each cell is forbidden at random. The mask comes in one of three `way`s."""

    observation_space = spaces.Box(0, 5, (1,))
    action_space = spaces.MultiDiscrete([2, 3])

    def __init__(self, way, locked_at=None):
        self.way, self.locked_at = way, locked_at
        if way == "method":
            self.action_masks = lambda: np.concatenate(self.open)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = -1
        return np.float32([0]), self.shuffle()

    def step(self, action):
        assert all(cell[choice] for cell, choice in zip(self.open, action, strict=True))
        return np.float32([0]), float(action.sum()), False, False, self.shuffle()

    def shuffle(self):
        self.time += 1
        self.open = tuple(
            (self.np_random.permutation(n) > 0) & (self.time != self.locked_at) for n in (2, 3)
        )
        masks = {"info": np.concatenate(self.open).astype(np.int8), "tuple": self.open}
        return {"action_mask": masks[self.way]} if self.way in masks else {}


class Draw(gymnasium.Env):
    """Pays `draw(self)`, plus a little for the second action."""

    observation_space, action_space = spaces.Box(-9, 9, (1,)), spaces.Discrete(2)

    def __init__(self, draw=lambda env: env.np_random.normal(), seed=0):
        self.draw, self.rng, self.plain = draw, np.random.default_rng(seed), random.Random(seed)
        self.days = iter(np.random.default_rng(1).normal(size=10_000).tolist())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.draw(self) + 0.01 * action, True, False, {}


class History(gymnasium.Env):
    """Holds a share, or none, through the same twenty days."""

    observation_space, action_space = spaces.Box(-9, 9, (1,)), spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rng = np.random.default_rng(0)
        self.change = self.rng.normal()
        return np.float32([self.change]), {}

    def step(self, action):
        reward, self.change = float(action[0]) * self.change, self.rng.normal()
        return np.float32([self.change]), reward, False, False, {"held": float(action[0])}


gymnasium.register("Countdown-v0", Countdown)
