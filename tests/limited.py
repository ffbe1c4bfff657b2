"""Problems whose optimum under a limit is known exactly."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

import qppo_lightning as qppo


class Stake(qppo.Simulator):
    """R = a (1/2 + Z). The mean rises with a, and any lower tail falls in proportion."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(1, 11, (1,))
    horizon = 1
    differentiable = True

    def reset(self, episodes, generator, group_size=1):
        self.noise = torch.randn(episodes, generator=generator)
        return torch.zeros(episodes, 1)

    def step(self, action):
        return qppo.Step(torch.zeros(len(action), 1), action[:, 0] * (0.5 + self.noise))


class Wear(gymnasium.Env):
    """Each of 10 steps earns a, and wears by a^2 (1 + Z / 2). Equal actions are best."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(0, 3, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        wear = float(action[0]) ** 2 * (1 + self.np_random.normal() / 2)
        return np.zeros(1, np.float32), float(action[0]), False, False, {"wear": wear}


gymnasium.register("Wear-v0", Wear, max_episode_steps=10)
