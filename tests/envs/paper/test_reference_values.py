"""Fixed rules against Monte Carlo values from an independent implementation."""

import numpy as np
import pytest
import torch

from qppo_lightning import Quantile
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.paper.inventory.rules import order_up_to
from qppo_lightning.envs.rule import Rule
from qppo_lightning.risk import quantile
from qppo_lightning.rollouts.actors import rule_actor
from tests.helpers import returns_of


@pytest.mark.parametrize(
    ("env", "rule", "expected_quantile", "expected_mean", "tolerance"),
    [
        ("zero_mean", "smallest_level", -1.60, 0, 0.05),
        ("zero_mean", "random", -9.05, 0, 0.3),
        ("zero_mean_hard", "smallest_level", -0.160, 0, 0.005),
        ("zero_mean_hard", "random", -0.526, 0, 0.02),
        ("portfolio3", "markowitz", 7.85, 7.88, 0.02),
        ("portfolio3", "equal_weights", 2.38, 5.40, 0.08),
        ("portfolio3", "markowitz_mean", -14.5, 10.9, 0.6),
        ("portfolio5", "markowitz", -1.44, 1.86, 0.08),
        ("portfolio5", "equal_weights", -2.39, 1.83, 0.1),
        ("portfolio5", "markowitz_mean", -35.2, 3.2, 0.8),
    ],
)
def test_baselines(env, rule, expected_quantile, expected_mean, tolerance):
    alpha, simulator = 0.25 if "zero" in env else 0.1, as_simulator(env)
    returns = returns_of(simulator, rule_actor(simulator.baselines(Quantile(alpha), 0.99)[rule]))
    assert quantile(returns, alpha) == pytest.approx(expected_quantile, abs=tolerance)
    assert returns.mean() == pytest.approx(expected_mean, abs=tolerance)


@pytest.mark.parametrize(
    ("env", "level", "cap", "expected_quantile", "expected_mean"),
    [
        ("inventory_uniform", 38, 7, 113.5, 130.0),
        ("inventory_merton", 32, 8, 149.3, 163.4),
        ("inventory_periodic", 50, 7, 131.6, 140.0),
    ],
)
def test_capped_base_stock(env, level, cap, expected_quantile, expected_mean):
    chain = as_simulator(env)
    rule = Rule(order_up_to(chain, torch.tensor([level]), torch.tensor([cap])))
    returns = returns_of(chain, rule_actor(rule), 40_000)
    assert quantile(returns, 0.1) == pytest.approx(expected_quantile, abs=0.7)
    assert returns.mean() == pytest.approx(expected_mean, abs=0.4)

    tuned = chain.baselines(Quantile(0.1), 0.99)["capped_base_stock"]
    assert quantile(returns_of(chain, rule_actor(tuned), 40_000), 0.1) > expected_quantile - 1


@pytest.mark.parametrize(
    ("env", "expected"),
    [("portfolio3", [0, 0.5, 0.5]), ("portfolio5", [0.086, 0.320, 0.212, 0.213, 0.170])],
)
def test_markowitz_weights(env, expected):
    rule = as_simulator(env).baselines(Quantile(0.1), 0.99)["markowitz"]
    np.testing.assert_allclose(list(rule.parameters["weights"].values()), expected, atol=2e-3)
