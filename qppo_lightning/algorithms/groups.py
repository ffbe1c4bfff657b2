"""Common random numbers: a group's episodes meet one scenario, and are each other's baseline."""

from typing import NamedTuple

import torch
from torch import Tensor

from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.checks import observed_mask_columns
from qppo_lightning.envs.seeding import Stream, isolate_rng, make_generator, seed_globals
from qppo_lightning.envs.spaces import choice_counts
from qppo_lightning.errors import InputError
from qppo_lightning.policies.policy import Policy
from qppo_lightning.rollouts.episodes import part_sizes, rollout

_TRIAL_SCENARIOS, _TRIAL_STEPS = 8, 200


class Groups(NamedTuple):
    size: int
    detected: bool = False
    """Whether a trial formed them, so that nobody vouches that they lower the variance."""
    replayed: bool = False
    """Whether a group is one seed played again, since `reset` ignores its `group_size`."""


def find_groups(simulator: Simulator, policy: Policy, size: int | None) -> Groups:
    """Groups of the given size. With none, pairs if a seed reproduces the episodes.

    The trial also tells the policy whether it acts under masks.
    """
    with isolate_rng():
        seed_globals()
        if choice_counts(simulator.action_space):
            simulator.reset(1, make_generator(Stream.WARMUP), 1)
            policy.masked = simulator.action_masks() is not None
            policy.observes_mask = not policy.masked and bool(observed_mask_columns(simulator))
        if size is not None:
            return Groups(size)
        simulator.groups = simulator.groups or _detect(simulator, policy)
        return simulator.groups


def _detect(simulator: Simulator, policy: Policy) -> Groups:
    if not _trial(simulator, policy, 1).equal(_trial(simulator, policy, 1)):
        return Groups(1)
    try:
        paired = _trial(simulator, policy, 2)
    except InputError:  # as a TorchRL environment raises
        return Groups(2, detected=True, replayed=True)
    return Groups(2, detected=True, replayed=not paired[::2].equal(paired[1::2]))


def _trial(simulator: Simulator, policy: Policy, group_size: int) -> Tensor:
    """Observations and rewards on fixed seeds, under random actions that a group has in common."""
    noise, head = make_generator(Stream.WARMUP), policy.head
    scenarios = part_sizes(simulator, _TRIAL_SCENARIOS, training=True)[0]

    def act(*state: Tensor) -> Tensor:
        mask = state[3][::group_size] if state[3:] else None
        output = head.restrict(torch.zeros(scenarios, head.outputs), mask)
        raw_action = head.sample(output, noise, antithetic=False)
        if mask is not None and not mask.repeat_interleave(group_size, 0).equal(state[3]):
            raise InputError("The group has no common random numbers.")
        return head.action(raw_action).repeat_interleave(group_size, 0)

    generator = make_generator(Stream.WARMUP, 0, 0, 0)
    steps = min(simulator.horizon, _TRIAL_STEPS)
    played = rollout(simulator, act, scenarios * group_size, generator, 1, group_size, steps)[
        "next"
    ]
    return torch.cat([played["observation"].flatten(1), played["reward"]], 1)
