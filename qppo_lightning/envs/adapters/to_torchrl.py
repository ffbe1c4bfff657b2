"""A simulator as a batched TorchRL environment."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gymnasium import spaces
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl import data
from torchrl.envs import EnvBase

from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.adapters.from_gymnasium import GymnasiumSimulator
from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.envs.spaces import choices, is_composite, shape_of
from qppo_lightning.errors import InputError

_FAR = 2e18  # a policy takes a bound this far out as none


def make_env(name: Any, batch_size: int = 1, device: str = "cpu", **settings: Any) -> TorchRLEnv:
    """A built-in environment, or a `Simulator` of your own, for TorchRL.

    `settings` are its `env.*` keys.
    """
    return TorchRLEnv(as_simulator(name, **settings), batch_size, device)


class TorchRLEnv(EnvBase):
    """An episode ends on the simulator's flags, and is truncated at the horizon."""

    def __init__(self, simulator: Simulator, batch_size: int, device: str = "cpu") -> None:
        if isinstance(simulator, GymnasiumSimulator):
            raise InputError("make_env serves a Simulator. For Gymnasium, use TorchRL's GymEnv.")
        if is_composite(simulator.action_space):
            raise InputError("make_env serves one array of actions, not a Tuple or a Dict.")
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
        flags = {key: flag.clone() for key in ("done", "terminated", "truncated")}
        self.done_spec = data.Composite(**flags, shape=self.batch_size)
        self._batches: list[_Batch] = []
        self._observation = torch.zeros(self._shape, device=device)

    def _reset(self, tensordict: TensorDictBase | None, **kwargs: Any) -> TensorDict:
        fresh = torch.ones(self.batch_size, dtype=torch.bool, device=self.device)
        if self._batches and tensordict is not None and "_reset" in tensordict:
            fresh = tensordict["_reset"].reshape(-1)
        self._batches = [batch for batch in self._batches if batch.give_up(fresh)]
        simulator = self.simulator
        if self._batches:  # its other episodes go on. Both draw from the one generator.
            simulator = copy.deepcopy(simulator, {id(self._generator): self._generator})
        if fresh.any():
            self._batches.append(batch := _Batch(simulator, fresh.nonzero()[:, 0]))
            seen = simulator.reset(len(batch.members), self._generator)
            self._observation = self._observation.index_put((batch.members,), self._shaped(seen))
        return self._state(*fresh.new_zeros((2, len(fresh))))

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        reward = torch.zeros(self.batch_size, device=self.device)
        terminated, truncated = reward.new_zeros((2, len(reward)), dtype=torch.bool)
        for batch in self._batches:
            step = Step(*batch.simulator.step(tensordict["action"][batch.members]))
            batch.time += 1
            own, members = batch.owned, batch.members[batch.owned]
            seen = self._shaped(step.observation)[own]
            self._observation = self._observation.index_put((members,), seen)
            reward[members] = step.reward[own].float()
            truncated[members] = batch.time >= self.horizon
            for flags, given in ((terminated, step.terminated), (truncated, step.truncated)):
                if given is not None:
                    flags[members] |= given[own]
        return self._state(terminated, truncated).set("reward", reward[:, None])

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._generator.manual_seed(seed)

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat.float().reshape(len(flat), *self._shape[1:])

    def _state(self, terminated: Tensor, truncated: Tensor) -> TensorDict:
        flags = {"done": terminated | truncated, "terminated": terminated, "truncated": truncated}
        values = {key: flag[:, None].clone() for key, flag in flags.items()}
        values["observation"] = self._observation.clone()
        return TensorDict(values, self.batch_size, self.device)


class _Batch:
    """Members that started together. A simulator cannot start one of its episodes alone."""

    def __init__(self, simulator: Simulator, members: Tensor) -> None:
        self.simulator, self.members, self.time = simulator, members, 0
        self.owned = torch.ones_like(members, dtype=torch.bool)
        """Which of them have not started again since."""

    def give_up(self, restarted: Tensor) -> bool:
        """Let go of the members that start again, and say whether any are left."""
        self.owned = self.owned & ~restarted[self.members]
        return bool(self.owned.any())


def _action_spec(space: Any) -> data.TensorSpec:
    """Its values are the simulator's own. So choices that do not start at 0 are whole numbers."""
    if isinstance(space, spaces.Box):
        if not (space.bounded_below.any() or space.bounded_above.any()):
            return data.Unbounded(space.shape)
        # TorchRL draws NaN between infinite bounds.
        low, high = (torch.tensor(own).float() for own in (space.low, space.high))
        dtype = torch.int64 if space.dtype.kind in "iu" else torch.float32
        return data.Bounded(low.clamp(min=-_FAR), high.clamp(max=_FAR), space.shape, dtype=dtype)
    if isinstance(space, spaces.MultiBinary):
        return data.Binary(space.shape[-1], space.shape, dtype=torch.int64)
    counts, starts = map(torch.tensor, choices(space))
    if starts.any():
        return data.Bounded(starts, starts + counts - 1, counts.shape, dtype=torch.int64)
    return data.MultiCategorical(counts.tolist()) if counts.ndim else data.Categorical(int(counts))
