"""The Gymnasium environment within a TorchRL one.

TorchRL's specs lose a choice's `start`, and its wrapper neither copies a vector environment nor
passes on masks and infos. So where it adds nothing but a time limit, it is left out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from torchrl.envs import EnvBase, GymWrapper, ParallelEnv, SerialEnv, StepCounter, TransformedEnv
from torchrl.envs.transforms import Compose, VecGymEnvTransform

from qppo_lightning.config.environments import ExternalConfig
from qppo_lightning.envs.adapters.from_gymnasium import from_copies, from_vector
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.spaces import leaves
from qppo_lightning.errors import InputError


def through_gymnasium(env: EnvBase, config: ExternalConfig, owned: bool) -> Simulator | None:
    """A simulator on the wrapped environments, or None if TorchRL has a part to play."""
    layers, makers = [env], []
    if isinstance(batch := base_of(env), SerialEnv | ParallelEnv):
        pairs = zip(batch.create_env_fn, batch.create_env_kwargs, strict=True)
        makers = [functools.partial(make, **arguments) for make, arguments in pairs]
        layers.append(makers[0]())
    if not isinstance(wrapper := base_of(layers[-1]), GymWrapper):
        return None
    inner, parts = wrapper._env, [part for layer in layers for part in transforms_of(layer)]
    plain = all(isinstance(part, Compose | StepCounter | VecGymEnvTransform) for part in parts)
    if plain and wrapper.frame_skip == 1 and not wrapper.from_pixels:
        limits = [part.max_steps for part in parts if getattr(part, "max_steps", None)]
        config = dataclasses.replace(config, horizon=config.horizon or min(limits, default=None))
        if isinstance(batch, SerialEnv):
            return from_copies(inner, [functools.partial(_inner, own) for own in makers], config)
        if isinstance(inner, VectorEnv):
            return from_vector(inner, config, owned)
    _refuse_shifted(inner)
    return None


def _refuse_shifted(env: Any) -> None:
    """TorchRL counts every choice from 0, whatever the Gymnasium space says."""
    for name in ("observation_space", "action_space"):
        space = getattr(env, f"single_{name}" if isinstance(env, VectorEnv) else name)
        if any(np.any(getattr(leaf, "start", 0)) for _, leaf in leaves(space)):
            raise InputError(
                f"TorchRL drops the start of the {name} {space}, so its choices would be shifted. "
                "Pass a function that makes the Gymnasium environment itself."
            )


def _inner(make: Callable[[], EnvBase]) -> Any:
    return base_of(make())._env


def base_of(env: EnvBase) -> EnvBase:
    return env.base_env if isinstance(env, TransformedEnv) else env


def transforms_of(env: EnvBase) -> list[Any]:
    return list(env.transform.modules()) if isinstance(env, TransformedEnv) else []
