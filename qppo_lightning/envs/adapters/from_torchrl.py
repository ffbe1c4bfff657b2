"""A user's batched TorchRL environment as a simulator."""

import copy
import inspect
import math
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from gymnasium.vector import VectorEnv
from tensordict import TensorDictBase
from torch import Tensor
from torchrl import data
from torchrl.envs import (
    EnvBase,
    ParallelEnv,
    StepCounter,
    step_mdp,
)

from qppo_lightning.envs.adapters.from_gymnasium import NO_TIME_LIMIT, refuse_statistics
from qppo_lightning.envs.adapters.generators import generators_in
from qppo_lightning.envs.adapters.gym_in_torchrl import base_of, transforms_of
from qppo_lightning.envs.adapters.one_hot import from_one_hot, to_one_hot
from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.envs.protocols import Generators
from qppo_lightning.envs.seeding import draw_seeds
from qppo_lightning.envs.spaces import ObservationEncoder
from qppo_lightning.errors import InputError


class TorchRLSimulator(Simulator):
    """Runs as many copies of the environment's own batch as a rollout needs.

    A ParallelEnv or a vector environment cannot be copied, so it plays its own few episodes at a
    time.
    """

    fixed_length = False
    step_budget = 3_000_000
    packs_pictures = runs_on_gpu = True

    def __init__(self, env: EnvBase, horizon: int | None, masks: bool = True) -> None:
        if len(env.batch_size) != 1 or len(env.action_keys) != 1:
            raise InputError(
                "A TorchRL environment needs one action key and a batch_size of one dimension, "
                f"such as [64]. This one has {env.action_keys} and {list(env.batch_size)}."
            )
        self._copies = [env]
        self._results: list[TensorDictBase] = []
        self._width = env.batch_size[0]
        self.horizon = horizon or _time_limit(env)
        self._vector = isinstance(_own(env, "_env"), VectorEnv)
        self._parallel = isinstance(base_of(env), ParallelEnv)
        self.obeys_observed_mask = masks
        self.copy_period = 1 if self._parallel or self._vector else self._width
        for part in transforms_of(env):
            if type(part).__name__.startswith("VecNorm") and not getattr(part, "frozen", False):
                refuse_statistics(f"The transform {type(part).__name__}")
        specs = env.observation_spec
        self._masked = masks and "action_mask" in specs
        keys = [key for key in specs.keys(True, True) if key != "step_count"]
        keys = [key for key in keys if not (self._masked and key == "action_mask")]
        self._keys = ["observation"] if "observation" in keys else keys
        self._specs = [specs[key][0] for key in self._keys]
        parts = [(_name(key), _space(s)) for key, s in zip(self._keys, self._specs, strict=True)]
        self.observation_space = parts[0][1] if len(parts) == 1 else spaces.Dict(parts)
        self._action_spec = env.full_action_spec[env.action_key][0]
        self.action_space = _space(self._action_spec)
        if isinstance(self._action_spec, data.Bounded) and (ours := _own(env, "simulator")):
            whole = not self._action_spec.dtype.is_floating_point
            self.action_space = ours.action_space if whole else self.action_space  # from a start
        self.action_kind = _own(env, "action_kind") or "plain"
        self._encoder = ObservationEncoder(self.observation_space)

    def most_at_once(self, training: bool) -> int | None:
        return self._width if self._parallel or self._vector else None

    def copies_generators(self) -> list[Generators]:
        return [generators_in(env) for env in self._copies[:2]] if self._copies[1:] else []

    def action_masks(self) -> Tensor | None:
        return self._column(self._states, "action_mask") if self._masked else None

    def close(self) -> None:
        """Its processes would keep Python from exiting. They start again when it is next reset."""
        if self._parallel and not self._copies[0].is_closed:
            self._copies[0].close()

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        if group_size > 1:
            raise InputError("A TorchRL environment cannot share draws. Set algo.group_size=1.")
        needed = math.ceil(episodes / self._width)
        self._copies += [copy.deepcopy(self._copies[0]) for _ in range(needed - len(self._copies))]
        self._episodes, self._device = episodes, generator.device
        self._states = []
        self._running = torch.arange(needed * self._width).view(needed, -1) < episodes
        for env, seed in zip(self._copies, draw_seeds(generator, needed), strict=False):
            env.set_seed(seed)
            self._states.append(env.reset())
        return self._observe(self._states)

    def step(self, action: Tensor) -> Step:
        spec = self._action_spec
        action = to_one_hot(action, spec)
        spare = action[:1].expand(-len(action) % self._width, *action.shape[1:])
        parts = torch.cat([action, spare]).to(spec.device, spec.dtype).split(self._width)
        results: list[TensorDictBase] = []
        for index, (env, part) in enumerate(zip(self._copies, parts, strict=False)):
            state, running = self._states[index].set(env.action_key, part), self._running[index]
            if not running.any():
                results.append(self._results[index])
                continue
            if not (running.all() or self._vector):  # members that have ended skip the step
                state.set("_step", running.clone().to(part.device))
            transition = env.step(state)
            results.append(transition["next"])
            self._states[index] = step_mdp(transition).exclude("_step")
            running &= ~transition["next", "done"].reshape(-1).cpu()
        self._results = results
        reward, done, terminated = (
            self._column(results, key).reshape(self._episodes)
            for key in (self._copies[0].reward_key, "done", "terminated")
        )
        return Step(self._observe(results), reward.float(), terminated, done & ~terminated)

    def _column(self, states: list[TensorDictBase], key: Any) -> Tensor:
        return torch.cat([state[key] for state in states])[: self._episodes].to(self._device)

    def _observe(self, states: list[TensorDictBase]) -> Tensor:
        parts = (self._column(states, key) for key in self._keys)
        return self._encoder.exactly(*map(from_one_hot, parts, self._specs))


def _own(env: EnvBase, name: str) -> Any:
    """An attribute, without asking the members of a SerialEnv for it."""
    return inspect.getattr_static(base_of(env), name, None)


def _name(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else ".".join(key)


def _space(spec: data.TensorSpec) -> Space[Any]:
    shape = tuple(spec.shape)
    if isinstance(spec, data.Bounded):
        return spaces.Box(spec.low.cpu().numpy(), spec.high.cpu().numpy(), dtype=_dtype(spec))
    if isinstance(spec, data.Unbounded):
        return spaces.Box(-np.inf, np.inf, shape)
    if isinstance(spec, data.Binary):
        return spaces.MultiBinary(shape[0] if len(shape) == 1 else shape)
    if isinstance(spec, data.MultiCategorical | data.MultiOneHot):
        return spaces.MultiDiscrete(np.asarray(torch.as_tensor(spec.nvec).cpu()))
    if isinstance(spec, data.Categorical):
        return spaces.MultiDiscrete(np.full(shape, spec.n)) if shape else spaces.Discrete(spec.n)
    if type(spec) is data.OneHot and len(shape) == 1:
        return spaces.Discrete(shape[0])
    raise InputError(
        f"The TorchRL spec {type(spec).__name__} is not supported. Set it to Bounded, Unbounded, "
        "Categorical, MultiCategorical, OneHot, MultiOneHot or Binary."
    )


def _dtype(spec: data.TensorSpec) -> Any:
    return torch.empty(0, dtype=spec.dtype).numpy().dtype.type


def _time_limit(env: EnvBase) -> int:
    for part in transforms_of(env):
        if isinstance(part, StepCounter) and part.max_steps:
            return part.max_steps
    if isinstance(horizon := _own(env, "horizon"), int):
        return horizon
    raise InputError(NO_TIME_LIMIT)
