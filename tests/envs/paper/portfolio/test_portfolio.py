import numpy as np
import pytest
import torch

from qppo_lightning import Quantile
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.paper.portfolio.dynamics import window_statistics


def seeded():
    return torch.Generator().manual_seed(0)


def test_a_step_by_hand():
    settings = {"drift": [10, -20], "covariance": [[0, 0], [0, 0]], "fee": 0.1, "window": 2}
    market = as_simulator("portfolio3", **settings)
    held = market.reset(1, seeded())[0, -4:-2].numpy()
    assert held.sum() == pytest.approx(100)
    observation, reward, *_ = market.step(torch.tensor([[0.5, 0.0]]))  # normalised to (1, 0)
    shares = held[0] + 0.9 * held[1]
    expected = [0.1, -0.2, 0, 0, 0, shares, 0, 1.1, 0.8]
    np.testing.assert_allclose(observation[0], expected, atol=1e-4)
    assert reward.item() == pytest.approx(1.1 * shares - 100, abs=1e-4)


def test_window_statistics_match_numpy():
    returns = 0.03 * torch.randn(40, 2, 3, generator=seeded())
    found = window_statistics(returns, 25)
    for start in (0, 7, 15):
        window = returns[start : start + 25, 1].numpy()
        expected = [*window.mean(0), *np.cov(window.T)[np.tril_indices(3)]]
        np.testing.assert_allclose(found[start, 1], expected, atol=1e-7)


def test_the_observed_window_ends_with_the_latest_price_move():
    market = as_simulator("portfolio5", window=4)
    seen = [market.reset(1, seeded())] + [market.step(torch.ones(1, 5))[0] for _ in range(4)]
    prices = torch.cat(seen)[:, -5:]
    np.testing.assert_allclose(seen[-1][0, :5], (prices[1:] / prices[:-1] - 1).mean(0), atol=1e-6)


def test_rewards_add_up_to_the_change_in_value():
    market, generator = as_simulator("portfolio5"), seeded()
    market.reset(16, generator)
    steps = [market.step(torch.rand(16, 5, generator=generator)) for _ in range(100)]
    final = steps[-1].observation
    value = (final[:, -10:-5] * final[:, -5:]).sum(1)
    np.testing.assert_allclose(sum(step.reward for step in steps), value - 100, atol=2e-3)


def test_a_group_shares_its_market():
    first = as_simulator("portfolio5").reset(4, seeded(), group_size=2)
    assert first[0].equal(first[1])
    assert not first[1].equal(first[2])


def test_a_high_alpha_makes_markowitz_seek_risk():
    rule = as_simulator("portfolio5").baselines(Quantile(0.9), 0.99)["markowitz"]
    assert rule.parameters["weights"]["asset_5"] == 1


def test_a_mirrored_market_reflects_each_return_in_the_drift():
    market = as_simulator("portfolio5")
    twin = market.mirrored()
    first, second = market.draw_returns(50, seeded()), twin.draw_returns(50, seeded())
    drift = np.broadcast_to([1e-4, 2e-4, 3e-4, 4e-4, 5e-4], first.shape)
    np.testing.assert_allclose((first + second) / 2, drift, atol=2e-8)
    assert first.std() > 0.02
