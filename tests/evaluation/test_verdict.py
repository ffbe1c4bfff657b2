"""Verdicts under a limit, on stakes a whose return is a (1/2 + Z)."""

import numpy as np
import pytest
import torch
from scipy import stats

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.evaluation.constant_action import best_constant
from qppo_lightning.evaluation.verdict import LimitOutcomes, Outcomes, best_baseline, judge
from qppo_lightning.risk import Limits
from qppo_lightning.risk.limits import Limit
from tests.limited import Stake

MEAN, TAIL = qppo.MeanCVaR(0.1, 1), 0.5 + stats.norm.ppf(0.1)
LIMIT = Limit(qppo.Task(), qppo.LimitConfig(floor=-8.0))
ON_THE_BOUND = -8 / TAIL


def judged(returns, overlap=1):
    outcomes = Outcomes({name: torch.tensor(own) for name, own in returns.items()}, overlap)
    limited = LimitOutcomes(
        Limits([LIMIT]), {k: [v] for k, v in outcomes.values.items()}, outcomes.overlap
    )
    rules = {name: own for name, own in outcomes.values.items() if name != "policy"}
    best = best_baseline(MEAN, rules, limited)
    return {"baseline": best, **judge(MEAN, outcomes, best, limited)}


def stakes(seed, episodes=1000, **sizes):
    noise = 0.5 + np.random.default_rng(seed).normal(size=episodes)
    return {name: size * noise for name, size in sizes.items()}


def test_a_rule_on_the_bound_does_not_lose_by_noise():
    verdicts = [judged(stakes(s, policy=1, rule=ON_THE_BOUND))["verdict"] for s in range(60)]
    assert verdicts.count("worse") >= 56


def test_a_clear_miss_decides_but_not_on_a_few_windows():
    found = judged(returns := stakes(0, policy=1, rule=20))
    assert (found["verdict"], found["by_limit"]) == ("better", True)
    assert judged(returns, overlap=1000)["verdict"] == "level"
    assert judged(stakes(0, policy=20, rule=1))["verdict"] == "worse"
    assert judged(stakes(0, policy=1, small=5, large=20))["baseline"] == "small"


def test_a_policy_that_alone_misses_the_limit_is_never_better():
    noise, other = np.random.default_rng(0).normal(size=(2, 1000))
    ours, theirs = (own - np.quantile(own, 0.1) - 8 for own in (noise, other))
    found = judged({"policy": ours - 0.12 + 9 * (noise > 0), "rule": theirs - 0.03})
    assert found["interval"][0] > 0
    assert (found["verdict"], found["by_limit"]) == ("level", True)


@pytest.mark.parametrize("trials", [400, pytest.param(4000, marks=pytest.mark.slow)])
def test_equal_policies_beyond_the_bound_are_seldom_told_apart(trials):
    """The limit and the objective are both tested, and their errors add up."""
    draws = 1.5 * ON_THE_BOUND * (0.5 + np.random.default_rng(0).normal(size=(trials, 2, 150)))
    verdicts = [judged({"policy": ours, "rule": theirs})["verdict"] for ours, theirs in draws]
    assert verdicts.count("level") >= 0.93 * trials


@pytest.mark.parametrize("seed", range(4))
def test_the_best_constant_keeps_a_margin_though_it_is_tuned_on_few_episodes(seed):
    sizes = {"evaluation.validation_episodes": 200, "evaluation.episodes": 20_000}
    config = load_config({"env": "python:x", "limit.floor": -8, "seed": seed, **sizes})
    (stake,) = best_constant(Stake(), config, MEAN).parameters["action"]
    assert 0.92 < stake / ON_THE_BOUND < 1.01
