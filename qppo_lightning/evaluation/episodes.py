"""Playing fresh episodes. Every actor meets the same random numbers."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.config.run import Task
from qppo_lightning.envs.base import Rule, Simulator, Trace
from qppo_lightning.envs.protocols import Facts
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import (
    Objective,
    cvar,
    make_limits,
    quantile,
    quantile_interval,
    unbounded_ends,
)
from qppo_lightning.risk.measures import cvar_interval, unbounded_cvar_ends
from qppo_lightning.rollouts.actors import Actor, greedy_actor, rule_actor
from qppo_lightning.rollouts.episodes import episode_totals, part_sizes, rollout

if TYPE_CHECKING:
    from tensordict import TensorDict

_NUMBERS_AT_ONCE = 2**23


class Validated(NamedTuple):
    """One actor on the validation episodes."""

    returns: Tensor
    shortfall: float
    """By how much it misses the run's limits, or zero."""
    lacks_margin: bool = False
    """Whether it lacks a limit's margin, so that meeting it could be chance."""
    steps: int = 0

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
    tested = simulator.for_validation()
    played, lengths = play_counting(tested, actor, task, episodes, Stream.VALIDATION, device, part)
    returns, steps = (
        gather(played["return"].to(device)).cpu(),
        int(gather(lengths.to(device)).sum()),
    )
    limits = make_limits(task)
    pairs = [(limit, gather(limit.totals(played).to(device))) for limit in limits]
    lacks_margin = any(limit.slack(totals) < limit.margin(totals) for limit, totals in pairs)
    shortfall = limits.combined(limit.shortfall(totals) for limit, totals in pairs)
    return Validated(returns, shortfall, lacks_margin, steps)


def actors_of(simulator: Simulator, policy: Policy, rules: dict[str, Rule]) -> dict[str, Actor]:
    """The deterministic `policy`, then the rules, ready to play on this simulator."""
    ready = {name: simulator.restore_rule(rule.parameters) or rule for name, rule in rules.items()}
    return {
        "policy": greedy_actor(policy, simulator),
        **{name: rule_actor(rule, simulator) for name, rule in ready.items()},
    }


def overlap_of(facts: Facts, episodes: int) -> float:
    """How many of the episodes share their data, by what a simulator's `describe` gave."""
    independent = facts.get("holdout", {}).get("independent_windows") or episodes
    return max(episodes / independent, 1)


def summarise(returns: Tensor, alpha: float, independent: int | None = None) -> dict[str, Any]:
    returns = returns.double()
    independent = independent and min(independent, len(returns))
    count = independent or len(returns)
    return {
        "quantile": float(quantile(returns, alpha)),
        "quantile_ci": list(quantile_interval(returns, alpha, independent)),
        "quantile_ci_unbounded": unbounded_ends(count, alpha),
        "mean": float(returns.mean()),
        "mean_ci": list(cvar_interval(returns, 1, count)),
        "mean_ci_unbounded": unbounded_cvar_ends(count, 1),
        "cvar": float(cvar(returns, alpha)),
        "cvar_ci": list(cvar_interval(returns, alpha, count)),
        "cvar_ci_unbounded": unbounded_cvar_ends(count, alpha),
    }


def play(
    simulator: Simulator,
    actor: Actor,
    task: Task,
    episodes: int,
    stream: Stream,
    device: torch.device | str = "cpu",
    part: int = 0,
    watch: Callable[[TensorDict], None] = lambda _: None,
) -> dict[str, Tensor]:
    """Each episode's `return`, `undiscounted` total and metrics.

    Each `part` of a stream has episodes of its own. `watch` is shown each batch.
    """
    return play_counting(simulator, actor, task, episodes, stream, device, part, watch)[0]


def play_counting(
    simulator: Simulator,
    actor: Actor,
    task: Task,
    episodes: int,
    stream: Stream,
    device: torch.device | str = "cpu",
    part: int = 0,
    watch: Callable[[TensorDict], None] = lambda _: None,
) -> tuple[dict[str, Tensor], Tensor]:
    """What `play` gives, and each episode's number of steps."""
    columns, lengths = defaultdict(list), []
    for batch in play_batches(simulator, actor, task, episodes, stream, device, part):
        watch(batch)
        totals = episode_totals(simulator, batch)
        for key, values in {"undiscounted": batch["next", "reward"].sum(1), **totals}.items():
            columns[key].append(values.to("cpu", copy=True))
        lengths.append(batch["mask"].sum(1).cpu())
    return {key: torch.cat(parts) for key, parts in columns.items()}, torch.cat(lengths)


def play_batches(
    simulator: Simulator,
    actor: Actor,
    task: Task,
    episodes: int,
    stream: Stream,
    device: torch.device | str = "cpu",
    part: int = 0,
) -> Iterator[TensorDict]:
    """The episodes themselves, in batches of bounded size."""
    simulator.note_limits(make_limits(task))
    numbers = simulator.horizon * spaces.flatdim(simulator.observation_space)
    size = min(simulator.max_batch, max(32, _NUMBERS_AT_ONCE // numbers))
    for index in range(math.ceil(episodes / size)):
        generator = make_generator(stream, task.seed, index + (part << 24), device=device)
        count = min(size, episodes - index * size)
        for episodes_at_once in part_sizes(simulator, count, training=False):
            yield rollout(simulator, actor, episodes_at_once, generator, task.discount)


def trace_episode(
    simulator: Simulator, policy: Policy, rules: dict[str, Rule], task: Task
) -> dict[str, Trace]:
    """One episode of the policy, and the same episode under the leading classical rule."""
    traces, policy = {}, copy.deepcopy(policy).cpu()
    for name, actor in list(actors_of(simulator, policy, rules).items())[:2]:
        # The same episode for every seed, so that a report can set policies side by side.
        generator = make_generator(Stream.PICTURES)
        traces[name] = simulator.trace(rollout(simulator, actor, 1, generator, task.discount)[0])
    return traces
