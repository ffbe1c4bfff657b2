"""The baseline of an environment that has no other: the best action that never changes."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.config.run import PolicyConfig, RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.seeding import Stream
from qppo_lightning.envs.tuning import Point, Poll, Score, pattern_search, replaced, score_totals
from qppo_lightning.errors import NonFiniteError
from qppo_lightning.evaluation.episodes import play_counting
from qppo_lightning.policies.heads import CategoricalHead, CompositeHead, Head, make_head
from qppo_lightning.risk import Objective, make_limits
from qppo_lightning.rollouts.actors import rule_actor

Totals = dict[str, Tensor]
Report = Callable[[str], None]
"""Takes a line on how far a long step has come."""
CONSTANT = "best_constant"
_MOST_TRIALS, _FIRST_STEP = 150, 1 / 4
_USUAL_TRIALS, _FEWEST_TRIALS, _PROBE_EPISODES, _SMALLEST_ALLOWANCE = 30, 10, 2, 20_000


class _Trials:
    """Plays constant actions on the same episodes, within a tenth of the run's steps.

    The first few are tried whatever they cost, or a verdict would be against an untuned baseline.
    """

    def __init__(self, simulator: Simulator, config: RunConfig, head: Head, report: Report) -> None:
        self.simulator, self.config, self.head, self.report = simulator, config, head, report
        self.played: dict[Point, Totals | None] = {}
        self.steps, self.length, self.allowance = 0, 1.0, math.inf
        self.episodes = config.evaluation.tuning_size(simulator.horizon, config)
        if config.evaluation.step_share is None:
            return
        self.allowance = config.step_budget(simulator.horizon, simulator.step_budget) / 10
        if config.episodes is not None:
            self.allowance = max(self.allowance, _SMALLEST_ALLOWANCE)
        self.totals((0,) * head.cells, _PROBE_EPISODES)
        # Fewer trials are better than trials whose tail is empty.
        affordable = (self.allowance - self.steps) / self.length
        for_tail = min(5 / config.rarest_tail, affordable / _FEWEST_TRIALS)
        self.episodes = int(min(self.episodes, max(affordable / _USUAL_TRIALS, for_tail, 1)))

    def __call__(self, point: Point) -> Totals | None:
        if point not in self.played:
            spare = len(self.played) < _MOST_TRIALS
            self.played[point] = self.totals(point, self.episodes) if spare else None
        return self.played[point]

    def totals(self, point: Point, count: int) -> Totals | None:
        """None, if the episodes would overrun the allowance or the action breaks the simulator."""
        enough = len(self.played) >= _FEWEST_TRIALS
        if enough and self.steps + count * self.length > self.allowance:
            return None
        actor = rule_actor(_constant(self.head, point))
        try:
            totals, lengths = play_counting(
                self.simulator, actor, self.config, count, Stream.BASELINE_TUNING
            )
        except NonFiniteError:  # an extreme action may break what a policy never would
            return None
        self.steps += int(lengths.sum())
        self.length = max(self.length, float(lengths.float().mean()))
        self.report(f"{len(self.played) + 1} constant actions tried, in {self.steps:,} steps")
        return totals


def best_constant(
    simulator: Simulator, config: RunConfig, objective: Objective, report: Report = lambda _: None
) -> Rule:
    """Tuned on episodes that no evaluation uses. A point of the search is a raw action."""
    head = make_head(simulator.action_space, simulator.action_kind, PolicyConfig())
    trial, limits = _Trials(simulator, config, head, report), make_limits(config)
    tuned_on = max(trial.episodes, config.evaluation.final_size(simulator.horizon, config))

    def search(bias: np.ndarray | float) -> Point:
        def score(points: list[Point]) -> Iterator[Score]:
            for found in map(trial, points):
                failed = (-math.inf, -math.inf)
                yield score_totals(found, objective, limits, tuned_on, bias) if found else failed

        return pattern_search(score, *_search_space(head), halvings=7, expand_to=64)

    best = search(bias=0.0)
    few = trial(best) if limits and tuned_on > trial.episodes else None
    if limits and few and (many := trial.totals(best, tuned_on)):
        # On the bound, the few tuning episodes' error would show as a miss. More measure it.
        rooms = [limits.rooms(own, tuned_on) for own in (few, many)]
        best = search(bias=rooms[0] - rooms[1])
    return _constant(head, best)


def constant_rule(action: Any) -> Rule:
    """The rule from the `action` among its parameters."""
    fixed = torch.tensor(action)
    return Rule(
        lambda seen: fixed.to(seen.device).expand(len(seen), *fixed.shape), {"action": action}
    )


def _constant(head: Head, point: Point) -> Rule:
    def act(seen: Tensor, action_mask: Tensor | None = None) -> Tensor:
        raw_action = torch.tensor([point]).repeat(len(seen), 1)
        if action_mask is not None:  # the nearest allowed
            raw_action = head.mode(head.restrict(_preferring(head, raw_action), action_mask.cpu()))
        return head.action(raw_action).to(seen.device)

    return Rule(act, {"action": act(torch.zeros(1))[0].tolist()}, observes_mask=True)


def _parts(head: Head) -> list[Head]:
    return head.parts if isinstance(head, CompositeHead) else [head]


def _preferring(head: Head, raw_action: Tensor) -> Tensor:
    """An output whose mode is this raw action, and that ranks other choices by their distance."""
    parts, outputs = _parts(head), []
    for part, raw in zip(parts, raw_action.split([p.cells for p in parts], 1), strict=True):
        if isinstance(part, CategoricalHead):
            raw = -(torch.arange(part.options) - raw[..., None]).abs().flatten(1)
        outputs.append(raw.float())
    return torch.cat(outputs, 1)


def _search_space(head: Head) -> tuple[list[Point], list[Poll]]:
    counts: list[int] = []  # of each cell's options, or 0 for an amount
    for part in _parts(head):
        counts += part.counts.tolist() if isinstance(part, CategoricalHead) else [0] * part.cells

    def steps(point: Point, step: float) -> Iterator[Point]:
        for cell, value in enumerate(point):
            if not counts[cell]:
                yield from replaced(point, cell, (value + s * step * _FIRST_STEP for s in (1, -1)))

    def options(cell: int, count: int, stride: int, point: Point, _: float) -> list[Point]:
        near = range(point[cell] - 20 * stride, point[cell] + 21 * stride, stride)
        return replaced(point, cell, (option for option in near if 0 <= option < count))

    amounts = [k * _FIRST_STEP for k in sorted(range(-4, 5), key=abs)]
    starts = [tuple(0 if count else amount for count in counts) for amount in amounts]
    among_options = [
        functools.partial(options, cell, count, stride)
        for cell, count in enumerate(counts)
        for stride in (max(count // 20, 1), 1)  # many options: coarsely, then near the best
        if count
    ]
    return starts, [*among_options, steps]
