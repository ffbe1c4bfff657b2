"""A user's batched TorchRL environment as a simulator."""

import copy
import inspect
import math
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from tensordict import TensorDictBase
from torch import Tensor
from torchrl import data
from torchrl.envs import EnvBase, ParallelEnv, StepCounter, TransformedEnv, step_mdp

from qppo_lightning.envs.adapters.from_gymnasium import NO_TIME_LIMIT, warn_of_statistics
from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.errors import InputError
from qppo_lightning.seeding import draw_seeds
from qppo_lightning.spaces import ObservationEncoder


class TorchRLSimulator(Simulator):
    """Runs as many copies of the environment's own batch as a rollout needs.

    A ParallelEnv cannot be copied, so it plays its own few episodes at a time.
    """

    fixed_length = False
    step_budget = 3_000_000
    packs_pictures = True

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
        self._parallel = isinstance(_base(env), ParallelEnv)
        for part in env.transform.modules() if isinstance(env, TransformedEnv) else ():
            if type(part).__name__.startswith("VecNorm"):
                warn_of_statistics(f"The transform {type(part).__name__}")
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
        self.action_kind = _own(env, "action_kind") or "plain"
        self._encoder = ObservationEncoder(self.observation_space)

    def most_at_once(self, training: bool) -> int | None:
        return self._width if self._parallel else None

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
        if isinstance(spec, data.OneHot):
            action = torch.nn.functional.one_hot(action, spec.shape[-1])
        spare = action[:1].expand(-len(action) % self._width, *action.shape[1:])
        parts = torch.cat([action, spare]).to(spec.device, spec.dtype).split(self._width)
        results: list[TensorDictBase] = []
        for index, (env, part) in enumerate(zip(self._copies, parts, strict=False)):
            state, running = self._states[index].set(env.action_key, part), self._running[index]
            if not running.any():
                results.append(self._results[index])
                continue
            if not running.all():  # members whose episode has ended skip the step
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
        pairs = zip(parts, self._specs, strict=True)
        return self._encoder.exactly(
            *(x.long().argmax(-1) if isinstance(s, data.OneHot) else x for x, s in pairs)
        )


def _base(env: EnvBase) -> EnvBase:
    return env.base_env if isinstance(env, TransformedEnv) else env


def _own(env: EnvBase, name: str) -> Any:
    """An attribute, without asking the members of a SerialEnv for it."""
    return inspect.getattr_static(_base(env), name, None)


def _name(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else ".".join(key)


def _space(spec: data.TensorSpec) -> Space[Any]:
    shape = tuple(spec.shape)
    if isinstance(spec, data.Bounded):
        return spaces.Box(spec.low.cpu().numpy(), spec.high.cpu().numpy(), dtype=_dtype(spec))
    if isinstance(spec, data.Unbounded):
        return spaces.Box(-np.inf, np.inf, shape)
    if isinstance(spec, data.Binary):
        return spaces.MultiBinary(shape)
    if isinstance(spec, data.MultiCategorical):
        return spaces.MultiDiscrete(spec.nvec.cpu().numpy())
    if isinstance(spec, data.Categorical):
        return spaces.MultiDiscrete(np.full(shape, spec.n)) if shape else spaces.Discrete(spec.n)
    if type(spec) is data.OneHot and len(shape) == 1:
        return spaces.Discrete(shape[0])
    raise InputError(
        f"The TorchRL spec {type(spec).__name__} is not supported. Set it to Bounded, Unbounded, "
        "Categorical, MultiCategorical, OneHot or Binary."
    )


def _dtype(spec: data.TensorSpec) -> Any:
    return torch.empty(0, dtype=spec.dtype).numpy().dtype.type


def _time_limit(env: EnvBase) -> int:
    for part in env.transform.modules() if isinstance(env, TransformedEnv) else ():
        if isinstance(part, StepCounter) and part.max_steps:
            return part.max_steps
    if isinstance(horizon := _own(env, "horizon"), int):
        return horizon
    raise InputError(NO_TIME_LIMIT)
