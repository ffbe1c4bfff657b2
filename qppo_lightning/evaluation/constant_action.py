"""The baseline of an environment that has no other: the best action that never changes."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from qppo_lightning.config.run import PolicyConfig, RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.tuning import Point, Poll, Score, pattern_search, replaced, score_totals
from qppo_lightning.errors import NonFiniteError
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.policies.heads import CategoricalHead, Head, make_head
from qppo_lightning.risk import Objective, make_limit
from qppo_lightning.rollout import rule_actor
from qppo_lightning.seeding import Stream

_MOST_TRIALS, _FIRST_STEP = 150, 1 / 4


def best_constant(simulator: Simulator, config: RunConfig, objective: Objective) -> Rule:
    """Tuned on episodes that no evaluation uses. A point of the search is a raw action."""
    head = make_head(simulator.action_space, simulator.action_kind, PolicyConfig())
    episodes, limit = config.evaluation.tuning_size(simulator.horizon, config), make_limit(config)
    tuned_on = max(episodes, config.evaluation.final_size(simulator.horizon, config))

    def totals(point: Point, count: int) -> dict[str, Tensor]:
        actor = rule_actor(_constant(head, point))
        return play(simulator, actor, config, count, Stream.BASELINE_TUNING)

    @functools.cache
    def trial(point: Point) -> dict[str, Tensor] | None:
        try:
            return totals(point, episodes) if trial.cache_info().currsize < _MOST_TRIALS else None
        except NonFiniteError:  # an extreme action may break what a policy never would
            return None

    def search(bias: float) -> Point:
        def score(points: list[Point]) -> Iterator[Score]:
            for found in map(trial, points):
                failed = (-math.inf, -math.inf)
                yield score_totals(found, objective, limit, tuned_on, bias) if found else failed

        return pattern_search(score, *_search_space(head), halvings=7, expand_to=64)

    best = search(bias=0.0)
    if limit and tuned_on > episodes and (few := trial(best)):
        # On the bound, the few tuning episodes' error would show as a miss. More measure it.
        rooms = [limit.room(limit.totals(own), tuned_on) for own in (few, totals(best, tuned_on))]
        best = search(bias=rooms[0] - rooms[1])
    return _constant(head, best)


def _constant(head: Head, point: Point) -> Rule:
    def act(seen: Tensor, action_mask: Tensor | None = None) -> Tensor:
        raw_action = torch.tensor([point]).repeat(len(seen), 1)
        if isinstance(head, CategoricalHead) and action_mask is not None:  # the nearest allowed
            distance = (torch.arange(head.options) - raw_action[..., None]).abs().flatten(1)
            raw_action = head.mode(head.restrict(-distance.float(), action_mask.cpu()))
        return head.action(raw_action).to(seen.device)

    return Rule(act, {"action": act(torch.zeros(1))[0].tolist()}, observes_mask=True)


def _search_space(head: Head) -> tuple[list[Point], list[Poll]]:
    def steps(point: Point, step: float) -> Iterator[Point]:
        for cell, value in enumerate(point):
            yield from replaced(point, cell, (value + s * step * _FIRST_STEP for s in (1, -1)))

    def options(cell: int, count: int, stride: int, point: Point, _: float) -> list[Point]:
        near = range(point[cell] - 20 * stride, point[cell] + 21 * stride, stride)
        return replaced(point, cell, (option for option in near if 0 <= option < count))

    if not isinstance(head, CategoricalHead):
        return [(k * _FIRST_STEP,) * head.cells for k in sorted(range(-4, 5), key=abs)], [steps]
    return [(0,) * head.cells], [
        functools.partial(options, cell, count, stride)
        for cell, count in enumerate(head.counts.tolist())
        for stride in (max(count // 20, 1), 1)  # many options: coarsely, then near the best
    ]
