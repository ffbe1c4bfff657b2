"""`qppo.compare` by simulation: how often it errs, and how often it finds a real gap."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import qppo_lightning as qppo

OBJECTIVES = ["mean", "quantile", "cvar"]


def portfolios(rng, rows, horizon, risk=1.0):
    """Two portfolios' returns over every run of `horizon` rows: fat tails, and a common factor."""
    common, *own = rng.standard_t(4, (3, rows))
    daily = (common + np.array(own)) * [[risk], [1]]
    return sliding_window_view(daily, horizon, 1).sum(2)


def share_of(verdicts, objective, rows, horizon, trials, risk=1.0):
    rng = np.random.default_rng([rows, horizon])
    found = (
        qppo.compare(*portfolios(rng, rows, horizon, risk), objective, horizon)
        for _ in range(trials)
    )
    return np.mean([comparison.verdict in verdicts for comparison in found])


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_equally_good_policies_are_seldom_told_apart(objective):
    sizes = [(6, 1, 200), (12, 1, 200), (25, 1, 200), (187, 20, 100), (750, 20, 40)]
    shares = [share_of(("better", "worse"), objective, *size) for size in sizes]
    assert np.average(shares, weights=[size[2] for size in sizes]) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("rows", "horizon"),
    [(6, 1), (12, 1), (25, 1), (100, 1), (2000, 1), (24, 3), (187, 20), (750, 20), (1880, 20)],
)
def test_equally_good_policies_are_seldom_told_apart_at_each_size(objective, rows, horizon):
    assert share_of(("better", "worse"), objective, rows, horizon, 1000) <= 0.07


@pytest.mark.parametrize("objective", ["quantile", "cvar"])
@pytest.mark.parametrize("trials", [20, pytest.param(500, marks=pytest.mark.slow)])
def test_a_halving_of_risk_is_found(objective, trials):
    assert share_of(("better",), objective, 1880, 20, trials, risk=0.5) >= 0.8


def test_a_quantile_of_tied_outcomes_that_lies_on_a_step_is_no_verdict():
    draws = np.random.default_rng(0).poisson(2.3, (300, 2, 500))  # P(0) is 0.1003
    found = [qppo.compare(*pair, "quantile") for pair in draws]
    assert np.mean([comparison.difference != 0 for comparison in found]) > 0.3
    assert np.mean([comparison.verdict != "level" for comparison in found]) <= 0.07


def test_the_interval_of_a_mean_is_student_s():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 10))
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    found = qppo.compare(pd.Series(ours), list(theirs), "mean")
    assert found.interval == pytest.approx(expected, abs=0.06 * (expected.high - expected.low))


@pytest.mark.parametrize(
    ("objective", "truth"), [(qppo.Quantile(0.1), 0.2563), (qppo.CVaR(0.1), 0.3510)]
)
def test_the_interval_covers_the_true_difference(objective, truth):
    """Z against a correlated 1.2 Z, whose tail lies a fifth further out."""
    covered = 0
    for noise, own in np.random.default_rng(0).normal(size=(100, 2, 400)):
        low, high = qppo.compare(noise, 1.2 * (0.96 * noise + 0.28 * own), objective).interval
        covered += low <= truth <= high
        assert high - low < 0.6
    assert covered >= 90


def test_pairing_tells_a_small_gap_and_overlap_widens_it():
    noise, own = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))
    assert qppo.compare(noise + 0.01, noise, "quantile").verdict == "better"
    assert qppo.compare(noise, noise, "quantile").verdict == "level"
    assert qppo.compare(noise, own + 0.4, "quantile").verdict == "worse"
    assert qppo.compare(noise, own + 0.4, "quantile", overlap=100).verdict == "level"
    for count in (1, 2, 5):
        assert qppo.compare(noise[:count] + 1, noise[:count], "cvar")[2:] == ("level", True)


def test_a_dependence_that_outlasts_the_overlap_widens_the_interval():
    series = sliding_window_view(np.random.default_rng(0).normal(size=1007), 8).sum(1)
    in_order, shuffled = (
        np.ptp(qppo.compare(own, 0 * own, "mean", overlap=2).interval)
        for own in (series, np.random.default_rng(0).permutation(series))
    )
    assert in_order > 1.5 * shuffled


@pytest.mark.parametrize(
    ("ours", "overlap", "cause"),
    [
        ([1], 1, "equally long"),
        ([1, np.nan], 1, "NaN"),
        ("ab", 1, "numbers"),
        ([1, 2], 0, "overlap"),
    ],
)
def test_bad_outcomes_are_refused(ours, overlap, cause):
    with pytest.raises(qppo.InputError, match=cause):
        qppo.compare(ours, [1, 2], "mean", overlap)
