import numpy as np
import pytest
import torch
from scipy import stats

from qppo_lightning.risk import QuantileTracker


def test_plain_step_by_hand():
    tracker = QuantileTracker([0.25])
    returns, ratio = (
        torch.tensor([[-1.0], [0.0], [2.0], [3.0]]),
        torch.tensor([[2.0], [1], [9], [9]]),
    )
    tracker.step(returns, 0.4, ratio=ratio)
    assert tracker.estimate.item() == pytest.approx(0.4 * (0.25 - 3 / 4))


def test_adam_rows_match_a_separate_torch_optimiser_each():
    tracker, generator = QuantileTracker([0.25], 3, "adam"), torch.Generator().manual_seed(0)
    peers = [torch.zeros((), requires_grad=True) for _ in range(3)]
    optimisers = [torch.optim.Adam([peer], 0.1) for peer in peers]
    for row in [0, 0, 2, 0, 2, 2, 0, 1]:
        returns = torch.randn(7, 1, generator=generator)
        tracker.step(returns, 0.1, torch.tensor([row]))
        peers[row].grad = (returns <= peers[row]).float().mean() - 0.25
        optimisers[row].step()
        assert tracker.estimate[:, 0].tolist() == pytest.approx([p.item() for p in peers], abs=1e-5)


def test_squared_error_falls_at_the_order_of_the_step_size():
    """The central limit theorem gives E[error^2] / beta_k -> alpha (1 - alpha) / (2 density)."""
    chains, generator = 2000, torch.Generator().manual_seed(0)
    tracker, truth, ratios = QuantileTracker([0.25], chains), stats.norm.ppf(0.25), []
    for k in range(1, 8001):
        step_size = 2 * k**-0.7
        tracker.step(torch.randn(1, chains, generator=generator), step_size)
        if k in (500, 2000, 8000):
            ratios.append(float((tracker.estimate - truth).square().mean()) / step_size)
    assert tracker.estimate.mean() == pytest.approx(truth, abs=0.005)
    np.testing.assert_allclose(ratios, 0.25 * 0.75 / (2 * stats.norm.pdf(truth)), rtol=0.15)


def test_importance_weighted_step_is_unbiased():
    """Episodes from N(0, 1), weighted for N(0.5, 1), step as episodes from N(0.5, 1) would."""
    returns = torch.randn(400_000, 1, generator=torch.Generator().manual_seed(0))
    tracker = QuantileTracker([0.1])
    tracker.step(returns, 1.0, ratio=torch.exp(0.5 * returns - 0.125))
    assert tracker.estimate.item() == pytest.approx(0.1 - stats.norm.cdf(-0.5), abs=2e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99])
def test_scaled_step_finds_a_far_quantile_in_any_unit(scale, alpha):
    tracker, generator = QuantileTracker([alpha], rule="scaled"), torch.Generator().manual_seed(0)
    for _ in range(60):
        tracker.step(scale * (50 + torch.randn(4000, 1, generator=generator)), 0.5)
    assert tracker.estimate.item() / scale == pytest.approx(50 + stats.norm.ppf(alpha), abs=0.2)
