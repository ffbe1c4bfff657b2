"""The search that tunes the baselines, on functions whose maximum is known."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qppo_lightning as qppo
from qppo_lightning.envs.tuning import pattern_search, replaced, score_totals
from qppo_lightning.risk import Limit, Limits

AXES = [lambda p, step, i=i: replaced(p, i, (p[i] + step, p[i] - step)) for i in (0, 1)]


@given(st.floats(-300, 300), st.floats(-3, 3))
def test_the_peak_is_found_and_no_point_is_scored_twice(x, y):
    scored = []

    def score(points):
        scored.extend(points)
        return [(0, -((a - x) ** 2) - abs(b - y)) for a, b in points]

    best = pattern_search(score, [(0, 0)], AXES, halvings=8, expand_to=64)
    assert best == pytest.approx((x, y), abs=2**-7)
    assert len(scored) == len(set(scored)) < 300


def test_the_search_ends_with_the_sweep_that_passes_the_most_trials():
    best = pattern_search(lambda new: [(0, a) for a, _ in new], [(0, 0)], AXES, 1, most_trials=10)
    assert best == (3, 0)


def test_a_limit_goes_before_the_objective():
    limit = Limit(qppo.Task(), qppo.LimitConfig(of="cost", measure="mean", ceiling=2.5))

    def score(points):
        for a, _ in points:
            totals = dict.fromkeys(("return", "cost"), torch.full((4,), float(a)))
            yield score_totals(totals, qppo.Quantile(0.5), Limits([limit]))

    assert pattern_search(score, [(9, 0)], AXES, halvings=4, most_trials=200) == (2.5, 0)
