"""Names the faults of a user's `Simulator`, before they turn into wrong numbers."""

import inspect
from numbers import Integral
from typing import Any

import torch
from gymnasium import Space, spaces
from torch import Tensor

from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.envs.spaces import allows_nothing, check_mask, check_spaces, mask_columns
from qppo_lightning.errors import InputError, RunError


def check_declarations(simulator: Simulator) -> None:
    """Refuse a simulator whose spaces, horizon or `reset` are missing or of the wrong kind."""
    name = type(simulator).__name__
    for attribute in ("observation_space", "action_space"):
        if not isinstance(getattr(simulator, attribute, None), Space):
            raise InputError(f"{name} needs an {attribute}, a Gymnasium space of one episode.")
    check_spaces(simulator.observation_space, simulator.action_space)
    horizon = getattr(simulator, "horizon", None)
    if not isinstance(horizon, Integral) or horizon < 1:
        raise InputError(
            f"{name} needs a horizon of at least 1 step. Define it, or set env.horizon."
        )
    try:
        inspect.signature(simulator.reset).bind(1, torch.Generator(), 1)
    except TypeError:
        raise InputError(f"{name}.reset must take (episodes, generator, group_size=1).") from None


def check_first_observation(simulator: Simulator, observation: Any, episodes: int) -> None:
    """Refuse what `reset` returned, unless it is one row of numbers for each episode."""
    shape = (episodes, spaces.flatdim(simulator.observation_space))
    _check_tensor(f"{type(simulator).__name__}.reset", "observation", observation, shape)


def first_step(simulator: Simulator, observation: Tensor, action: Tensor) -> Step:
    """Step from `observation`, and check all that comes back."""
    where, before = f"{type(simulator).__name__}.step", observation.clone()
    result: Any = simulator.step(action)
    if not (isinstance(result, tuple) and 2 <= len(result) <= 4):
        raise InputError(f"{where} must return qppo.Step(observation, reward), and any flags.")
    step = Step(*result)
    _check_tensor(where, "observation", step.observation, observation.shape)
    _check_tensor(where, "reward", step.reward, observation.shape[:1])
    for name, flag in (("terminated", step.terminated), ("truncated", step.truncated)):
        if flag is not None:
            _check_tensor(where, name, flag, observation.shape[:1])
            if flag.dtype != torch.bool:
                raise InputError(f"{where} gave {name} as {flag.dtype}. It must be torch.bool.")
    if not torch.equal(before.nan_to_num(), observation.nan_to_num()):
        raise InputError(
            f"{where} changed the observation that was returned before. Make a new tensor, as "
            "with x = x + 1 in place of x += 1, or return a clone."
        )
    return step


def observed_mask_columns(simulator: Simulator) -> list[int]:
    """The columns of the observation that are obeyed as an action mask."""
    found = mask_columns(simulator.observation_space, simulator.action_space)
    return found if simulator.obeys_observed_mask else []


def allowed_actions(
    simulator: Simulator, observed: Tensor | None, running: Tensor, step: int
) -> list[Tensor]:
    """The simulator's action mask or else the `observed` one, in a list if there is either.

    Ended episodes may take any action.
    """
    given = simulator.action_masks()
    if (given := observed if given is None else given) is None:
        return []
    mask = check_mask(
        torch.as_tensor(given, device=running.device), simulator.action_space, len(running)
    )
    mask = mask | ~running[:, None]
    if allows_nothing(mask, simulator.action_space).any():
        raise RunError(
            f"The action mask leaves no allowed action at step {step}. End the episode before "
            "such a state, or always allow one action, such as doing nothing."
        )
    return [mask]


def _check_tensor(where: str, name: str, value: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{where} gave the {name} as {type(value).__name__}. It must be a tensor.")
    if value.shape != shape:
        raise InputError(
            f"{where} gave the {name} in shape {list(value.shape)}. For {shape[0]} episodes it "
            f"must be {list(shape)}."
        )
