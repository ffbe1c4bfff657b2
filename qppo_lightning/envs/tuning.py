"""The search that tunes the parameters of every baseline."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.risk import Limits, Objective

Point = tuple[Any, ...]
"""A value for each parameter."""
Poll = Callable[[Point, float], Iterable[Point]]
"""The points to try around one, at a multiple of the first step size."""
Score = tuple[float, float]
"""Minus the shortfall from the limits, then the objective. Larger is better, in that order."""


@torch.inference_mode()
def play_rule(
    simulator: Simulator,
    rule: Rule,
    episodes: int,
    discount: float,
    group_size: int = 1,
    metrics: bool = False,
) -> dict[str, Tensor]:
    """Each tuning episode's `return`, and its `metrics` if asked. A rollout would keep far more.

    The simulator's episodes have a fixed length, and its metrics rest on `step_info` alone.
    """
    from tensordict import TensorDict

    seen = simulator.reset(episodes, make_generator(Stream.BASELINE_TUNING), group_size)
    totals, infos = {"return": torch.zeros(episodes)}, []
    for time in range(simulator.horizon):
        seen, reward, *_ = simulator.step(rule.act(seen, *[time] * rule.observes_time))
        totals["return"] += discount**time * reward
        infos += [TensorDict(simulator.step_info(), [episodes])] if metrics else []
    if metrics:
        totals.update(simulator.metrics(TensorDict({("next", "info"): torch.stack(infos, 1)})))
    return totals


def score_totals(
    totals: Mapping[str, Tensor],
    objective: Objective,
    limits: Limits | None = None,
    tuned_on: float = math.inf,
    bias: np.ndarray | float = 0.0,
) -> Score:
    """Score episodes by their `return` and metrics. Their slack is taken to be `bias` too large."""
    shortfall = limits.combined((bias - limits.rooms(totals, tuned_on)).clip(0)) if limits else 0.0
    return -shortfall, float(objective.value(totals["return"]))


def pattern_search(
    score: Callable[[list[Point]], Iterable[Score]],
    starts: Sequence[Point],
    polls: Sequence[Poll],
    halvings: int,
    expand_to: float | None = None,
    most_trials: float = math.inf,
) -> Point:
    """The point with the highest score, by a generalised pattern search (Torczon, 1997).

    From the best of the `starts`, a sweep moves to the best point of each poll in turn. A sweep
    without a gain halves the step. With `expand_to`, one with a gain doubles it, up to that.
    No point is scored twice, so all should meet the same random numbers.
    """
    scores: dict[Point, Score] = {}

    def best_of(points: Sequence[Point]) -> Point:
        if new := [point for point in dict.fromkeys(points) if point not in scores]:
            scores.update(zip(new, score(new), strict=True))
        return max(points, key=scores.__getitem__)

    best, step = best_of(starts), 1.0
    while step > 0.5**halvings and len(scores) < most_trials:
        before = best
        for poll in polls:
            best = best_of([best, *poll(best, step)])
        if best == before:
            step /= 2
        elif expand_to:
            step = min(2 * step, expand_to)
    return best


def replaced(point: Point, index: int, values: Iterable[Any]) -> list[Point]:
    """The point with each of these values for one parameter."""
    return [(*point[:index], value, *point[index + 1 :]) for value in values]
