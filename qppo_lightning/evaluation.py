"""Results on fresh episodes. Every actor meets the same random numbers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.config.run import Task
from qppo_lightning.envs.base import Rule, Simulator, Trace
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective, cvar, quantile, quantile_interval, unbounded_ends
from qppo_lightning.risk.limits import make_limit
from qppo_lightning.risk.verdict import LimitOutcomes, Outcomes, best_baseline, judge
from qppo_lightning.rollout import (
    Actor,
    episode_totals,
    greedy_actor,
    part_sizes,
    rollout,
    rule_actor,
    sampling_actor,
)
from qppo_lightning.seeding import Stream, make_generator

_NUMBERS_AT_ONCE = 2**23


@dataclass
class Evaluation:
    results: dict[str, Any]
    """The figures, as in `results.json`."""
    returns: dict[str, Tensor]
    """The returns of `policy`, `sampled` and each baseline."""


class Validated(NamedTuple):
    """One actor on the validation episodes."""

    returns: Tensor
    shortfall: float
    """By how much it misses the run's limit, or zero."""
    narrow: bool = False
    """Whether it lacks the limit's margin, so that meeting it could be luck."""

    def rank(self, objective: Objective) -> tuple[float, float]:
        """Larger is better. Coming nearer to the limit goes before the objective."""
        return -self.shortfall, float(objective.value(self.returns))


def validate(
    simulator: Simulator,
    actor: Actor,
    task: Task,
    episodes: int,
    device: torch.device | str = "cpu",
    part: int = 0,
    gather: Callable[[Tensor], Tensor] = lambda values: values,
) -> Validated:
    """Play the simulator's validation episodes. `gather` joins those of several processes."""
    played = play(
        simulator.for_validation(), actor, task, episodes, Stream.VALIDATION, device, part
    )
    returns = gather(played["return"].to(device)).cpu()
    if (limit := make_limit(task)) is None:
        return Validated(returns, 0.0)
    totals = gather(limit.totals(played).to(device))
    narrow = bool(limit.slack(totals) < limit.margin(totals))
    return Validated(returns, limit.shortfall(totals), narrow)


def rules_on(simulator: Simulator, rules: dict[str, Rule]) -> dict[str, Rule]:
    """The same rules, ready to play on this simulator."""
    return {name: simulator.restore_rule(rule.parameters) or rule for name, rule in rules.items()}


def evaluate_policy(
    simulator: Simulator,
    policy: Policy,
    rules: dict[str, Rule],
    task: Task,
    episodes: int,
    objective: Objective,
    objective_name: str,
) -> Evaluation:
    """The deterministic policy, the sampled policy and the rules, compared on the objective."""
    device = policy.scaler.mean.device
    noise = make_generator(Stream.EVALUATION, task.seed, device=device)
    actors = {"policy": greedy_actor(policy), "sampled": sampling_actor(policy, noise)}
    actors.update({name: rule_actor(rule) for name, rule in rules_on(simulator, rules).items()})
    limit = make_limit(task)
    facts = simulator.describe()
    independent = facts.get("holdout", {}).get("independent_windows")
    returns, figures, limited_totals = {}, dict[str, dict[str, Any]](), {}
    for name, actor in actors.items():
        played = play(simulator, actor, task, episodes, Stream.EVALUATION, device)
        if limit:
            limited_totals[name] = limit.totals(played)
        returns[name] = played.pop("return")
        totals = played.pop("undiscounted")
        own = {key: float(values.mean()) for key, values in played.items()}
        value = float(objective.value(returns[name].double()))
        figures[name] = {
            "objective_value": value,
            **summarise(returns[name], task.alpha, independent),
            **own,
            "undiscounted_quantile": float(quantile(totals, task.alpha)),
            "undiscounted_mean": float(totals.double().mean()),
        }
    outcomes, limited = Outcomes(returns, overlap_of(facts, episodes)), None
    if limit:
        limited = LimitOutcomes(limit, Outcomes(limited_totals, outcomes.overlap))
        for name, report in limited.reports.items():
            figures[name]["limit"] = report
    strongest = best_baseline(objective, {name: returns[name] for name in rules}, limited)
    shared = {"alpha": task.alpha, "episodes": episodes}
    results = {
        **shared,
        "objective": objective_name,
        **figures["policy"],
        "comparison": {"baseline": strongest, **judge(objective, outcomes, strongest, limited)},
        "sampled": {
            **shared,
            **figures["sampled"],
            "comparison": judge(objective, outcomes, "sampled"),
        },
        "baselines": {
            name: {**shared, **figures[name], **rule.parameters} for name, rule in rules.items()
        },
        **facts,
    }
    return Evaluation(results, returns)


def overlap_of(facts: dict[str, Any], episodes: int) -> float:
    """How many of the episodes share their data, by what a simulator's `describe` gave."""
    independent = facts.get("holdout", {}).get("independent_windows") or episodes
    return max(episodes / independent, 1)


def summarise(returns: Tensor, alpha: float, independent: int | None = None) -> dict[str, Any]:
    returns = returns.double()
    independent = independent and min(independent, len(returns))
    return {
        "quantile": float(quantile(returns, alpha)),
        "quantile_ci": list(quantile_interval(returns, alpha, independent)),
        "quantile_ci_unbounded": unbounded_ends(independent or len(returns), alpha),
        "mean": float(returns.mean()),
        "cvar": float(cvar(returns, alpha)),
    }


def play(
    simulator: Simulator,
    actor: Actor,
    task: Task,
    episodes: int,
    stream: Stream,
    device: torch.device | str = "cpu",
    part: int = 0,
) -> dict[str, Tensor]:
    """Each episode's `return`, `undiscounted` total and metrics, in batches of bounded size.

    Each `part` of a stream has episodes of its own.
    """
    if limit := make_limit(task):
        simulator.note_limit(limit)
    numbers = simulator.horizon * spaces.flatdim(simulator.observation_space)
    size = min(simulator.max_batch, max(32, _NUMBERS_AT_ONCE // numbers))
    columns = defaultdict(list)
    for index in range(math.ceil(episodes / size)):
        generator = make_generator(stream, task.seed, index + (part << 24), device=device)
        count = min(size, episodes - index * size)
        for episodes_at_once in part_sizes(simulator, count, training=False):
            batch = rollout(simulator, actor, episodes_at_once, generator, task.discount)
            totals = episode_totals(simulator, batch)
            for key, values in {"undiscounted": batch["next", "reward"].sum(1), **totals}.items():
                columns[key].append(values.to("cpu", copy=True))
    return {key: torch.cat(parts) for key, parts in columns.items()}


def trace_episode(
    simulator: Simulator, policy: Policy, rules: dict[str, Rule], task: Task
) -> dict[str, Trace]:
    """One episode of the policy, and the same episode under the leading classical rule."""
    actors = {"policy": greedy_actor(policy)}
    actors.update(
        {name: rule_actor(rule) for name, rule in list(rules_on(simulator, rules).items())[:1]}
    )
    traces = {}
    for name, actor in actors.items():
        # The same episode for every seed, so that a report can set policies side by side.
        generator = make_generator(Stream.PICTURES, device=policy.scaler.mean.device)
        traces[name] = simulator.trace(rollout(simulator, actor, 1, generator, task.discount)[0])
    return traces
