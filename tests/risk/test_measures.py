import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qppo_lightning.risk import cvar, quantile, quantile_interval
from qppo_lightning.risk.measures import cvar_interval, unbounded_cvar_ends

samples = st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=50).map(
    lambda values: torch.tensor(values, dtype=torch.float64)
)
levels = st.floats(0.01, 0.99)


def test_hand_worked_sample():
    returns = torch.tensor([4.0, 1, 3, 2])
    assert quantile(returns, 0.25) == 1
    assert quantile(returns, 0.26) == 2
    assert cvar(returns, 0.375) == pytest.approx((1 + 0.5 * 2) / 1.5)
    assert quantile(torch.arange(1.0, 101), 0.07) == 7


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.25])
def test_agrees_with_skfolio(alpha):
    peer = pytest.importorskip("skfolio.measures")
    returns = np.random.default_rng(0).standard_t(4, 1237)
    tensor = torch.tensor(returns)
    assert quantile(tensor, alpha) == pytest.approx(-peer.value_at_risk(returns, 1 - alpha))
    assert cvar(tensor, alpha) == pytest.approx(-peer.cvar(returns, 1 - alpha))


@given(samples, levels)
def test_cvar_lies_below_the_quantile_and_the_mean(returns, alpha):
    assert cvar(returns, alpha) <= min(quantile(returns, alpha), returns.mean()) + 1e-6


@given(samples, levels, st.floats(0.1, 10), st.floats(-10, 10))
def test_measures_follow_a_change_of_units(returns, alpha, scale, shift):
    for measure in (quantile, cvar):
        expected = scale * measure(returns, alpha) + shift
        assert measure(scale * returns + shift, alpha) == pytest.approx(expected.item(), abs=1e-6)


def test_interval_covers_the_true_quantile_95_times_in_100():
    draws = torch.randn(1000, 500, generator=torch.Generator().manual_seed(0))
    intervals = np.array([quantile_interval(sample, 0.1) for sample in draws])
    truth = stats.norm.ppf(0.1)
    assert 0.94 <= np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) <= 0.975


def test_overlapping_episodes_widen_the_interval():
    returns = torch.linspace(0, 1, 10_001)
    assert quantile_interval(returns, 0.5, independent=20) == pytest.approx((0.3, 0.75), abs=1e-3)


@pytest.mark.parametrize(("alpha", "count"), [(1, 300), (0.1, 300), (0.01, 2_000)])
def test_the_intervals_of_cvar_and_the_mean_cover_on_skewed_returns(alpha, count):
    """A lognormal loss, whose CVaR has a closed form."""
    truth = -np.exp(0.5) * stats.norm.cdf(1 + stats.norm.ppf(alpha)) / alpha
    samples = -torch.tensor(np.random.default_rng(0).lognormal(size=(500, count)))
    assert not unbounded_cvar_ends(count, alpha)
    assert (
        np.mean(
            [low <= truth <= high for low, high in (cvar_interval(own, alpha) for own in samples)]
        )
        >= 0.92
    )
    assert unbounded_cvar_ends(count // 3, alpha) == ["lower", "upper"]
