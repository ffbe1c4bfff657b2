"""`base_rule=NAME`: the code of the rule that a policy corrects."""

import dataclasses
import json
from collections.abc import Callable

from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.errors import InputError, suggest, warn
from qppo_lightning.evaluation.constant_action import CONSTANT, constant_rule
from qppo_lightning.evaluation.episodes import validate
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.risk import Objective
from qppo_lightning.rollout import rule_actor

Rules = dict[str, Rule]


def choose_rule(name: str, rules: Rules) -> BaseRule:
    """One of a run's fitted baselines, as a file will hold it."""
    if name not in rules:
        raise InputError(f"base_rule={name} is no baseline of this run. {suggest(name, rules)}")
    return BaseRule(name, json.loads(json.dumps(rules[name].parameters)))


def best_rule(rules: Rules, simulator: Simulator, task: RunConfig, objective: Objective) -> str:
    """The name of the rule that comes nearest to any limits, and then scores highest."""
    tested = simulator.for_rule_choice()
    size = task.evaluation.selection_size(tested.horizon, task)

    def rank(name: str) -> tuple[float, float]:
        rule = tested.restore_rule(rules[name].parameters) or rules[name]
        return validate(tested, rule_actor(rule), task, size).rank(objective)

    return max(rules, key=rank) if len(rules) > 1 else next(iter(rules))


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
