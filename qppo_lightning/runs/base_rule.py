"""`base_rule=NAME`: the code of the rule that a policy corrects."""

import dataclasses
import json
from collections.abc import Callable

from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.errors import InputError, suggest, warn
from qppo_lightning.evaluation.constant_action import CONSTANT, constant_rule
from qppo_lightning.evaluation.episodes import overlap_of, validate
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import compare, likely_better
from qppo_lightning.rollouts.actors import rule_actor

Rules = dict[str, Rule]


def choose_rule(name: str, rules: Rules) -> BaseRule:
    """One of a run's fitted baselines, as a file will hold it."""
    if name not in rules:
        raise InputError(f"base_rule={name} is no baseline of this run. {suggest(name, rules)}")
    return BaseRule(name, json.loads(json.dumps(rules[name].parameters)))


def best_rule(rules: Rules, simulator: Simulator, task: RunConfig, objective: Objective) -> str:
    """The name of the rule that comes nearest to any limits, and then scores highest.

    A lead that may well be chance does not displace the simulator's `usual_rule`.
    """
    if simulator.given_rule in rules:
        return simulator.given_rule
    if len(rules) == 1:
        return next(iter(rules))
    tested, played = simulator.for_rule_choice(), {}
    size = task.evaluation.selection_size(tested.horizon, task)
    for name, rule in rules.items():
        actor = rule_actor(tested.restore_rule(rule.parameters) or rule)
        played[name] = validate(tested, actor, task, size)
    best, usual = max(played, key=lambda name: played[name].rank(objective)), tested.usual_rule
    if usual not in played or played[usual].shortfall > played[best].shortfall:
        return best
    overlap = overlap_of(tested.describe(), size)
    lead = compare(played[best].returns, played[usual].returns, objective, overlap)
    return best if likely_better(lead) else usual


def with_code(
    base: BaseRule, simulator: Simulator | None, own: Rules, fit: Callable[[], Rules] | None = None
) -> BaseRule:
    """The rule among the user's `own`, or from its parameters, or else from a new `fit`."""
    rule = own.get(base.name)
    if rule is None and base.name == CONSTANT:
        rule = constant_rule(base.parameters["action"])
    if rule is None and simulator is not None:
        if simulator.restore_rule(
            base.parameters
        ):  # it is bound to whichever simulator it plays on
            return base
        rule = simulator.rebuild_rule(base.parameters)
    if rule is None and fit is not None:
        rule = fit().get(base.name)
        if rule is None:
            raise InputError(
                f"This policy corrects the rule {base.name}, which the run no longer has. If it "
                f"was made in Python, pass it again, as baselines={{{base.name!r}: ...}}."
            )
    if rule and choose_rule(base.name, {base.name: rule}).parameters != base.parameters:
        warn(f"The rule {base.name} had {base.parameters} in training, and now {rule.parameters}.")
    return dataclasses.replace(base, rule=rule)


def beside(rules: Rules, base: BaseRule | None, simulator: Simulator) -> Rules:
    """The baselines, with the corrected rule exactly as the policy knows it."""
    return {**rules, base.name: base.on(simulator)} if base else rules
