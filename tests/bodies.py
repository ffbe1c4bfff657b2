"""Users' networks and algorithms, and environments that need them."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

import qppo_lightning as qppo

TINY_CNN = {"channels": [4], "kernels": [3], "strides": [2]}


class Recall(qppo.Simulator):
    """A cue, and from 1 to 4 steps later a turn that pays 1 if it matches. Else -1."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Discrete(2)
    horizon = 5

    def reset(self, episodes, generator, group_size=1):
        self.cue = torch.randint(2, (episodes,), generator=generator) * 2.0 - 1
        self.left = torch.randint(1, 5, (episodes,), generator=generator)
        return torch.stack([self.cue, 0 * self.cue], 1)

    def step(self, action):
        turned, self.left = self.left == 0, self.left - 1
        seen = torch.stack([0 * self.cue, (self.left == 0).float()], 1)
        return qppo.Step(seen, turned * self.cue * (2 * action - 1), turned)


class Camera(gymnasium.Env):
    """A picture between other parts. A time limit cuts the episode off."""

    observation_space = spaces.Dict(
        a=spaces.Box(-1e3, 1e3, (3,)),
        picture=spaces.Box(0, 255, (7, 6, 3), np.uint8),
        z=spaces.Discrete(3, start=1),
    )
    action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step([0])[0], {}

    def step(self, action):
        seen = {
            "a": self.np_random.normal(100, 5, 3).astype(np.float32),
            "picture": self.np_random.integers(0, 256, (7, 6, 3), np.uint8),
            "z": int(self.np_random.integers(1, 4)),
        }
        return seen, float(action[0] + self.np_random.normal()), False, False, {}


class Listening(nn.Module):
    """Keeps what it was given last."""

    def __init__(self, observation_space, features=5):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, features), nn.Dropout(), nn.BatchNorm1d(features))
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, observations):
        self.last = {key: part.detach() for key, part in observations.items()}
        return self.gain * self.layers(observations["a"])


class Unflattened(nn.Module):
    def __init__(self, observation_space):
        super().__init__()

    def forward(self, observations):
        return observations[:, None]


class Mismatched(nn.Linear):
    def __init__(self, observation_space):
        super().__init__(999, 4)


gymnasium.register("Camera-v0", Camera, max_episode_steps=3)
