"""A simulator as a batched TorchRL environment."""

from __future__ import annotations

from typing import Any

import torch
from gymnasium import spaces
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl import data
from torchrl.envs import EnvBase

from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.spaces import shape_of


def make_env(name: str, batch_size: int = 1, device: str = "cpu", **settings: Any) -> TorchRLEnv:
    """A built-in environment for TorchRL. `settings` are its `env.*` keys."""
    return TorchRLEnv(as_simulator(name, **settings), batch_size, device)


class TorchRLEnv(EnvBase):
    """All episodes of the batch start and end together."""

    def __init__(self, simulator: Simulator, batch_size: int, device: str = "cpu") -> None:
        if not simulator.fixed_length:
            raise InputError("make_env serves the built-in environments. Use TorchRL's GymEnv.")
        super().__init__(batch_size=torch.Size([batch_size]), device=device)
        self.simulator = simulator
        self.horizon = simulator.horizon
        self.action_kind = simulator.action_kind
        self._shape = (batch_size, *shape_of(simulator.observation_space))
        self._generator = torch.Generator(device)
        self._generator.seed()
        flag = data.Categorical(2, (batch_size, 1), dtype=torch.bool)
        self.observation_spec = data.Composite(
            observation=data.Unbounded(self._shape), shape=self.batch_size
        )
        self.action_spec = _action_spec(simulator.action_space).expand(
            batch_size, *shape_of(simulator.action_space)
        )
        self.reward_spec = data.Unbounded((batch_size, 1))
        self.done_spec = data.Composite(done=flag, terminated=flag.clone(), shape=self.batch_size)

    def _reset(self, tensordict: TensorDictBase | None, **kwargs: Any) -> TensorDict:
        self._time = 0
        return self._state(self.simulator.reset(self.batch_size[0], self._generator))

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        step = self.simulator.step(tensordict["action"])
        self._time += 1
        return self._state(step.observation).set("reward", step.reward.unsqueeze(-1))

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._generator.manual_seed(seed)

    def _state(self, observation: Tensor) -> TensorDict:
        done = torch.full((*self.batch_size, 1), self._time >= self.horizon, device=self.device)
        values = {"observation": observation.reshape(self._shape).clone(), "done": done}
        return TensorDict({**values, "terminated": done.clone()}, self.batch_size, self.device)


def _action_spec(space: Any) -> data.TensorSpec:
    if isinstance(space, spaces.Discrete):
        return data.Categorical(int(space.n))
    if isinstance(space, spaces.MultiDiscrete):
        return data.MultiCategorical(space.nvec.tolist())
    if not space.is_bounded():
        return data.Unbounded(space.shape)
    return data.Bounded(torch.tensor(space.low), torch.tensor(space.high), space.shape)
