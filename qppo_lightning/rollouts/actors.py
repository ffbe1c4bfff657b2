"""Policies and rules in the one form that a rollout plays."""

import functools
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.policies.memory import Memory
from qppo_lightning.policies.policy import Policy

Actor = Callable[..., Tensor]
"""(observation, time, return so far) -> action. An action mask comes as a fourth argument."""


class PolicyRule(Rule):
    """A trained policy as a baseline."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(lambda *_: self._refuse())
        self.policy = policy

    def _refuse(self) -> NoReturn:
        raise InputError("A trained policy is only compared with. To go on from it, set init=RUN.")


def rule_actor(rule: Rule, simulator: Simulator | None = None) -> Actor:
    if isinstance(rule, PolicyRule):
        act = greedy_actor(rule.policy, simulator)
        return lambda seen, *rest: act(*(own.cpu() for own in (seen, *rest))).to(seen.device)
    return lambda observation, time, _, mask=None: rule(observation, time, mask)


def base_actor(policy: Policy, simulator: Simulator | None) -> Callable[..., Tensor | None]:
    """The actor of the rule that a policy corrects. Without one, it gives None."""
    if policy.base_rule is None:
        return lambda *_: None
    act = rule_actor(policy.base_rule.on(simulator))
    if simulator and simulator.runs_on_gpu:
        return act
    return lambda seen, *rest: act(seen.cpu(), *rest).to(seen.device)


def greedy_actor(policy: Policy, simulator: Simulator | None = None) -> Actor:
    """The deterministic policy. Its `base_rule` may need the simulator on which it plays."""
    return _policy_actor(policy, simulator, policy)


def sampling_actor(
    policy: Policy, noise: torch.Generator, simulator: Simulator | None = None
) -> Actor:
    return _policy_actor(policy, simulator, functools.partial(policy.sample, generator=noise))


def _policy_actor(
    policy: Policy, simulator: Simulator | None, choose: Callable[..., Tensor]
) -> Actor:
    memory, base = Memory(), base_actor(policy, simulator)

    def act(
        seen: Tensor, time: Tensor, return_so_far: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        features, base_action = policy.features(seen, time, return_so_far), base(seen, time, None)
        return choose(features, action_mask=mask, memory=memory, base_action=base_action)

    return act
