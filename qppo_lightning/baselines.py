"""What a policy is compared with: a simulator's rules, a user's, or the best constant action."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.config.run import PolicyConfig, RunConfig
from qppo_lightning.config.trust import import_named
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.timeline import Timeline
from qppo_lightning.errors import InputError, NonFiniteError, QppoWarning
from qppo_lightning.evaluation import play
from qppo_lightning.policies.heads import CategoricalHead, Head, make_head
from qppo_lightning.risk import MeanCVaR, Objective
from qppo_lightning.risk.limits import Limit, make_limit
from qppo_lightning.rollout import part_sizes, rollout, rule_actor
from qppo_lightning.seeding import Stream, make_generator
from qppo_lightning.spaces import shape_of

UserRules = Mapping[str, Rule | Callable[[Any], Any]]
Choice = tuple[float, ...]
"""An action, before the policy's head maps it into its space."""
IN_PYTHON = "python:"
_RESERVED = ("policy", "sampled")
_MOST_TRIALS, _BISECTIONS, _FLOOR_EPISODES = 150, 7, 4_000


def user_rules(simulator: Simulator, config: RunConfig, given: UserRules) -> dict[str, Rule]:
    """The rules that `baselines` names, and those `given` in Python. Each is tried out."""
    found = dict(given)
    for name in config.baselines:
        if not name.startswith(IN_PYTHON):
            found[name.partition(":")[2]] = import_named("baselines", name)
        elif name.removeprefix(IN_PYTHON) not in given:
            message = f"The baseline {name} is left out. Pass it again, as baselines={{...}}."
            warnings.warn(message, QppoWarning, stacklevel=2)
    rules = {name: _as_rule(simulator, name, rule) for name, rule in found.items()}
    for rule in rules.values():
        episodes = part_sizes(simulator, 2, training=False)[0]
        rollout(
            simulator,
            rule_actor(rule),
            episodes,
            make_generator(Stream.BASELINE_TUNING),
            1,
            steps=1,
        )
    return rules


def fit_baselines(
    simulator: Simulator, config: RunConfig, objective: Objective, own: dict[str, Rule]
) -> dict[str, Rule]:
    """A user's `own` rules, then the simulator's. With neither, the best constant action."""
    limit, others = make_limit(config), dict[str, dict[str, Rule]]()
    if limit:
        simulator.note_limit(limit)
    rules = {**simulator.baselines(objective, config.discount)}
    if config.algo.maximises_mean:  # a fair rival is fitted for the mean too
        objective = MeanCVaR(config.alpha, 1)
        others["mean"] = simulator.baselines(objective, config.discount)
    refit = rules and not isinstance(simulator, Timeline)  # which fits its rules under any limit
    if refit and limit and limit.of == "return" and limit.sign > 0:
        others["limit"] = _within_floor(simulator, config, objective, limit, rules)
    for suffix, fitted in others.items():
        known = [rule.parameters for rule in rules.values()]
        for name, rule in fitted.items():
            if rule.parameters not in known:
                rules.setdefault(f"{name}_{suffix}", rule)
    rules = {**own, **{name: rule for name, rule in rules.items() if name not in own}}
    return rules or {"best_constant": best_constant(simulator, config, objective)}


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


def best_constant(simulator: Simulator, config: RunConfig, objective: Objective) -> Rule:
    """A search along each dimension of the action, on episodes that no evaluation uses."""
    head = make_head(simulator.action_space, simulator.action_kind, PolicyConfig())
    episodes, limit = config.evaluation.tuning_size(simulator.horizon, config), make_limit(config)
    judged_on = config.evaluation.final_size(simulator.horizon, config)

    def rule(choice: Choice) -> Rule:
        def act(seen: Tensor, action_mask: Tensor | None = None) -> Tensor:
            chosen = torch.tensor([choice]).repeat(len(seen), 1)
            if isinstance(head, CategoricalHead) and action_mask is not None:  # the nearest allowed
                distance = (torch.arange(head.options) - chosen[..., None]).abs().flatten(1)
                chosen = head.mode(head.restrict(-distance.float(), action_mask.cpu()))
            return head.action(chosen).to(seen.device)

        return Rule(act, {"action": act(torch.zeros(1))[0].tolist()}, observes_mask=True)

    def played(choice: Choice, count: int) -> tuple[float, float]:
        """The objective, and the room that is left within any limit."""
        totals = play(simulator, rule_actor(rule(choice)), config, count, Stream.BASELINE_TUNING)
        value = float(objective.value(totals["return"]))
        return value, limit.room(limit.totals(totals), max(episodes, judged_on)) if limit else 0.0

    @functools.cache
    def trial(choice: Choice) -> tuple[float, float]:
        if trial.cache_info().currsize >= _MOST_TRIALS:
            return -np.inf, -np.inf
        try:
            return played(choice, episodes)
        except NonFiniteError:  # an extreme action may break what a policy never would
            return -np.inf, -np.inf

    def score(choice: Choice, sampling_error: float = 0.0) -> tuple[float, float]:
        value, room = trial(choice)
        return min(room - sampling_error, 0), value

    best = _search(head, score)
    if limit and judged_on > episodes and trial(best)[0] > -np.inf:
        # On the bound, the few tuning episodes' error would show as a miss. More measure it.
        error = trial(best)[1] - played(best, judged_on)[1]
        best = _search(head, functools.partial(score, sampling_error=error))
    return rule(best)


def _search(head: Head, score: Callable[[Choice], tuple[float, float]]) -> Choice:
    """The choice with the highest score, by a coordinate search."""

    def moved(choice: Choice, cell: int, value: float) -> Choice:
        return (*choice[:cell], value, *choice[cell + 1 :])

    if isinstance(head, CategoricalHead):
        best: Choice = (0,) * head.cells
        for cell, count in 2 * list(enumerate(head.counts.tolist())):
            for stride in (max(count // 20, 1), 1):  # many options: coarsely, then near the best
                near = range(int(best[cell]) - 20 * stride, int(best[cell]) + 21 * stride, stride)
                best = max(best, *(moved(best, cell, k) for k in near if 0 <= k < count), key=score)
        return best
    best = max(((k / 4,) * head.cells for k in sorted(range(-4, 5), key=abs)), key=score)
    step = 1 / 4
    while step > 1 / 500:
        moves = (moved(best, i, best[i] + s * step) for i in range(head.cells) for s in (1, -1))
        found = max(best, *moves, key=score)
        best, step = found, step / 2 if found == best else min(step * 2, 16)
    return best


def _as_rule(simulator: Simulator, name: str, rule: Any) -> Rule:
    """A `Rule` serves a batch. A plain function takes one observation, as Gymnasium gives it."""
    if name in _RESERVED or not (isinstance(rule, Rule) or callable(rule)):
        raise InputError(
            f"The baseline {name} must be a qppo.Rule or a function of one observation, and "
            f"cannot be called {' or '.join(_RESERVED)}."
        )
    shape, unflatten = shape_of(simulator.action_space), spaces.unflatten
    whole = not np.issubdtype(simulator.action_space.dtype, np.floating)

    def act(seen: Tensor, *time: int, **mask: Tensor) -> Tensor:
        if isinstance(rule, Rule):
            actions = torch.as_tensor(rule.act(seen, *time, **mask))
        else:
            rows = (unflatten(simulator.observation_space, row) for row in seen.cpu().numpy())
            actions = torch.as_tensor(np.array([rule(row) for row in rows], float))
        if actions.numel() != len(seen) * np.prod(shape):
            raise InputError(
                f"The baseline {name} gave shape {list(actions.shape)} for {len(seen)} "
                f"observations. An action has shape {list(shape)}."
            )
        actions = actions.to(seen).reshape(len(seen), *shape)
        return actions.round().long() if whole else actions

    return dataclasses.replace(rule, act=act) if isinstance(rule, Rule) else Rule(act)
