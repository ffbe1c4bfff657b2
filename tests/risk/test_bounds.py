import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from qppo_lightning import InputError
from qppo_lightning.risk import gaussian_reward_bound, shortest_length, truncation_bound

HORIZON, DISCOUNT, ALPHA = 8, 0.6, 0.2
WEIGHTS = DISCOUNT ** np.arange(HORIZON)


def check_bound(quantiles, reward_bound):
    """`quantiles` is [policy, length]. Returns the largest loss, to show that some occurs."""
    losses = []
    for min_length in range(1, HORIZON + 1):
        chosen = quantiles[:, min_length - 1 :].sum(1).argmax()
        losses.append(quantiles[:, -1].max() - quantiles[chosen, -1])
        assert losses[-1] <= truncation_bound(HORIZON, min_length, DISCOUNT, reward_bound)
    return max(losses)


def test_bound_holds_for_bounded_rewards():
    """Each policy has two equally likely rewards a step, so all outcomes can be listed."""
    rng, losses = np.random.default_rng(0), []
    paths = np.array(list(itertools.product([0, 1], repeat=HORIZON)))
    for _ in range(20):
        rewards = rng.uniform(-1, 1, (30, HORIZON, 2))[:, np.arange(HORIZON), paths]
        quantiles = np.quantile((rewards * WEIGHTS).cumsum(2), ALPHA, 1, method="inverted_cdf")
        losses.append(check_bound(quantiles, 1))
    assert max(losses) > 0


def test_bound_holds_for_gaussian_rewards():
    rng, losses = np.random.default_rng(0), []
    for _ in range(20):
        mean, std = rng.uniform(-1, 1, (30, HORIZON)), rng.uniform(0, 2, (30, HORIZON))
        spread = np.sqrt(((std * WEIGHTS) ** 2).cumsum(1))
        quantiles = (mean * WEIGHTS).cumsum(1) + stats.norm.ppf(ALPHA) * spread
        losses.append(check_bound(quantiles, gaussian_reward_bound(ALPHA, 1, 2)))
    assert max(losses) > 0


def test_formulas_by_hand():
    assert truncation_bound(4, 3, 0.5, 2) == pytest.approx(2 * 2 * 0.125 / (2 * 0.25))
    assert gaussian_reward_bound(0.025, 1, 2) == pytest.approx(1 + 2 * 1.96, abs=1e-3)
    assert shortest_length(10, 0.5, 1, tolerance=0.1) == 4
    assert shortest_length(10, 0.99, 1, tolerance=0.1) == 10
    with pytest.raises(InputError, match="horizon"):
        truncation_bound(4, 5, 0.5, 1)


@pytest.mark.parametrize("min_length", [2, 3])
def test_the_worst_certain_rewards_nearly_reach_the_bound(min_length):
    """A linear programme finds the better policy that the sum over lengths still turns down."""
    lengths_with_step = np.minimum(HORIZON - np.arange(HORIZON), HORIZON - min_length + 1)
    worst = optimize.linprog(-WEIGHTS, [WEIGHTS * lengths_with_step], [0], bounds=(-2, 2))
    assert 0.75 < -worst.fun / truncation_bound(HORIZON, min_length, DISCOUNT, 1) <= 1
