"""A simulator as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.base import Step
from qppo_lightning.envs.spaces import from_space, shape_of


class GymnasiumEnv(gymnasium.Env[np.ndarray, Any]):
    """One episode at a time. `settings` are the environment's `env.*` keys.

    The observation holds no clock, so the horizon is reported as a truncation.
    """

    def __init__(self, name: str, render_mode: None = None, **settings: Any) -> None:
        self.simulator = as_simulator(name, **settings)
        self.observation_space = self.simulator.observation_space
        self.action_space = self.simulator.action_space
        self._steps_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        generator = torch.Generator().manual_seed(int(self.np_random.integers(2**32)))
        self._steps_left = self.simulator.horizon
        return self._observation(self.simulator.reset(1, generator)), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._steps_left == 0:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset() first.")
        space = self.action_space
        array = from_space(action, space).astype(space.dtype or np.float32)
        array = array.reshape(1, *shape_of(space))
        step = Step(*self.simulator.step(torch.from_numpy(array)))
        terminated, truncated = bool(step.terminated), bool(step.truncated) or self._steps_left == 1
        self._steps_left = 0 if terminated or truncated else self._steps_left - 1
        return self._observation(step.observation), float(step.reward), terminated, truncated, {}

    def _observation(self, flat: Tensor) -> np.ndarray:
        return flat.numpy().reshape(shape_of(self.observation_space)).copy()
