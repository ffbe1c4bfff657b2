"""What a policy is compared with: a simulator's rules, a user's, or the best constant action."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from qppo_lightning.config.run import STORED_POLICY, RunConfig
from qppo_lightning.config.trust import import_named
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.rule import checked_rule
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.envs.spaces import shape_of
from qppo_lightning.errors import InputError
from qppo_lightning.evaluation.constant_action import CONSTANT, Report, best_constant, constant_rule
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.io.text import numbered
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.risk import Limit, MeanCVaR, Objective, make_limits
from qppo_lightning.rollouts.actors import PolicyRule, rule_actor
from qppo_lightning.rollouts.episodes import part_sizes, rollout

UserRules = Mapping[str, Rule | Callable[[Any], Any]]
IN_PYTHON = "python:"
_RESERVED = ("policy", "sampled")
_BISECTIONS, _FLOOR_EPISODES = 7, 4_000


def user_rules(simulator: Simulator, config: RunConfig, given: UserRules) -> dict[str, Rule]:
    """The rules that `baselines` names, and those `given` in Python. Each is tried out."""
    found = dict(given)
    for name in config.baselines:
        if name.startswith(STORED_POLICY):
            label, _, path = name.removeprefix(STORED_POLICY).partition("=")
            found[label] = load_policy(path)
        elif not name.startswith(IN_PYTHON):
            found[name.partition(":")[2]] = import_named("baselines", name)
        elif name.removeprefix(IN_PYTHON) not in given:
            raise InputError(
                f"The baseline {name} was made in Python, and a run folder holds no code. Pass it "
                "again, as baselines={...}, or leave it out of the verdict with baselines=[]."
            )
    rules = {name: _as_rule(simulator, name, rule) for name, rule in found.items()}
    for rule in rules.values():
        episodes = part_sizes(simulator, 2, training=False)[0]
        generator = make_generator(Stream.BASELINE_TUNING)
        rollout(simulator, rule_actor(rule, simulator), episodes, generator, 1, steps=1)
    return rules


def fit_baselines(
    simulator: Simulator,
    config: RunConfig,
    objective: Objective,
    own: dict[str, Rule],
    report: Report = lambda _: None,
) -> dict[str, Rule]:
    """A user's `own` rules, then the simulator's. With neither, the best constant action."""
    limits, others = make_limits(config), dict[str, dict[str, Rule]]()
    simulator.note_limits(limits)
    rules = {**simulator.baselines(objective, config.discount)}
    if config.algo.maximises_mean:  # a fair baseline is fitted for the mean too
        objective = MeanCVaR(config.alpha, 1)
        others["mean"] = simulator.baselines(objective, config.discount)
    refit = rules and not simulator.tunes_within_limit
    for index, limit in enumerate(limits):
        if refit and limit.of == "return" and limit.sign > 0:
            others[numbered("limit", index)] = _within_floor(
                simulator, config, objective, limit, rules
            )
    for suffix, fitted in others.items():
        known = [rule.parameters for rule in rules.values()]
        for name, rule in fitted.items():
            if rule.parameters not in known:
                rules.setdefault(f"{name}_{suffix}", rule)
    rules = {**own, **{name: rule for name, rule in rules.items() if name not in own}}
    return rules or {CONSTANT: best_constant(simulator, config, objective, report)}


class _Lagrangian(Objective):
    """An objective mixed with a `share` of a limit's measure, to fit rules by."""

    def __init__(self, objective: Objective, limit: Limit, share: float) -> None:
        super().__init__(objective.alpha)
        self.objective, self.measure, self.share = objective, limit.measure, share

    def value(self, returns: Tensor) -> Tensor:
        return torch.lerp(self.objective.value(returns), self.measure.value(returns), self.share)

    def utility(self, returns: Tensor, quantiles: Tensor, spread: Tensor | None = None) -> Tensor:
        raise TypeError("Rules are fitted on an objective's value. This one has no utility.")


def _within_floor(
    simulator: Simulator,
    config: RunConfig,
    objective: Objective,
    limit: Limit,
    unlimited: dict[str, Rule],
) -> dict[str, Rule]:
    """The rules, fitted with the least weight on the tail at which their best keeps the floor."""

    def keeps_floor(rules: dict[str, Rule], wanted: Objective) -> bool:
        played = (
            play(simulator, rule_actor(rule), config, _FLOOR_EPISODES, Stream.BASELINE_TUNING)
            for rule in rules.values()
        )
        best = max((own["return"] for own in played), key=lambda r: float(wanted.value(r)))
        return limit.room(best, _FLOOR_EPISODES) >= 0

    if keeps_floor(unlimited, objective):
        return {}
    found, low, high = simulator.baselines(limit.measure, config.discount), 0.0, 1.0
    for _ in range(_BISECTIONS if keeps_floor(found, limit.measure) else 0):
        mixed = _Lagrangian(objective, limit, (low + high) / 2)
        if keeps_floor(rules := simulator.baselines(mixed, config.discount), mixed):
            found, high = rules, mixed.share
        else:
            low = mixed.share
    return found


def _as_rule(simulator: Simulator, name: str, rule: Any) -> Rule:
    if name in _RESERVED or not (isinstance(rule, Rule) or callable(rule)):
        raise InputError(
            f"The baseline {name} must be a qppo.Rule, a function of one observation, a policy or "
            f"a run folder, and cannot be called {' or '.join(_RESERVED)}."
        )
    if isinstance(rule, Policy):
        return _policy_rule(simulator, name, copy.deepcopy(rule).cpu())
    return checked_rule(name, rule, simulator.observation_space, simulator.action_space)


def _policy_rule(simulator: Simulator, name: str, policy: Policy) -> Rule:
    theirs, ours = (
        (shape_of(own.observation_space), own.action_space) for own in (policy, simulator)
    )
    if theirs != ours:
        raise InputError(
            f"The baseline {name} was trained on another kind of environment: it observes "
            f"{policy.observation_space} and acts in {policy.action_space}."
        )
    if (base := policy.base_rule) and not (base.rule or simulator.restore_rule(base.parameters)):
        own = base.parameters
        rule = (
            constant_rule(own["action"]) if base.name == CONSTANT else simulator.rebuild_rule(own)
        )
        policy.base_rule = dataclasses.replace(base, rule=rule)
    return PolicyRule(policy)
