"""The paper's section 6.1: every choice has mean zero, and only the spread differs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.envs.base import BuiltIn, Rule, Step, Trace, share
from qppo_lightning.envs.paper.zero_mean.settings import ZeroMeanConfig
from qppo_lightning.risk import Objective

if TYPE_CHECKING:
    from tensordict import TensorDictBase


class ZeroMean(BuiltIn):
    """Pick one of the shuffled levels s; the reward is uniform on (-s, s)."""

    def __init__(self, config: ZeroMeanConfig) -> None:
        self.levels = config.levels
        self.horizon = config.horizon
        self.observation_space = spaces.Box(0, max(self.levels), (len(self.levels),), np.float32)
        self.action_space = spaces.Discrete(len(self.levels))

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        shape = (self.horizon + 1, episodes // group_size, len(self.levels) + 1)
        draws = torch.rand(shape, generator=generator, device=generator.device)
        shuffled = draws.new_tensor(self.levels)[draws[..., 1:].argsort(-1)]
        self._states = share(shuffled, group_size, dim=1)  # [time, episodes, levels]
        self._noise = share(2 * draws[..., 0] - 1, group_size, dim=1)
        self._time = 0
        return self._states[0]

    def step(self, action: Tensor) -> Step:
        level = self._states[self._time].gather(1, action.reshape(-1, 1)).squeeze(1)
        reward = level * self._noise[self._time]
        self._time += 1
        return Step(self._states[self._time], reward)

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        return {
            "smallest_level": Rule(lambda levels: levels.argmin(-1)),
            # The levels are shuffled, so the first one is a uniformly random choice.
            "random": Rule(lambda levels: torch.zeros_like(levels[:, 0], dtype=torch.long)),
        }

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        correct = _chosen_level(episodes) == min(self.levels)
        return {"accuracy": correct.float().mean(-1)}

    def trace(self, episode: TensorDictBase) -> Trace:
        return {
            "Chosen level": {"level": _chosen_level(episode).tolist()},
            "Return so far": {"return": episode["next", "return"].tolist()},
        }


def _chosen_level(episodes: TensorDictBase) -> Tensor:
    return episodes["observation"].gather(-1, episodes["action"].unsqueeze(-1)).squeeze(-1)
