"""Defaults that adapt to a user's problem."""

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats

import qppo_lightning as qppo
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.evaluation.episodes import Validated
from tests.helpers import ONE_PASS, fit
from tests.toys import GaussianWalk, LatePayoff, Level, SharedWalk, Strict

BIAS_ONLY = qppo.PolicyConfig(widths=[], initial_std=0.1, final_std=0.02)


@pytest.mark.parametrize(("final_smoothing", "level"), [(0.05, 0.1), (None, 0.173)])
def test_the_level_that_is_optimised_is_the_one_asked_for(final_smoothing, level):
    config = qppo.QPOConfig(
        batch_episodes=8000, group_size=2, lr=0.02, smoothing=0.6, final_smoothing=final_smoothing
    )
    module = qppo.QPO(Level(), config, qppo.Task(episodes=10**6), BIAS_ONLY)
    fit(module)
    assert stats.norm.cdf(module.policy.predict([0])[0] - 4) == pytest.approx(level, abs=0.015)


@pytest.mark.parametrize(("extra", "pays"), [({}, 1), ({"algo.last_lengths": 5}, 0)])
def test_qppo_waits_for_a_late_payoff(extra, pays):
    module = qppo.make_module(extra, algo="qppo", env=LatePayoff, episodes=640)
    fit(module)
    assert module.policy.predict([1]) == pays


def test_the_tail_counts_independent_draws():
    config = qppo.QPPOConfig(min_tail_episodes=10, group_size=4, batch_episodes=8)
    assert config.episodes_per_batch(0.05) == config.episodes_per_batch(0.95) == 200 * 4


class GlobalNoise(Strict):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, np.random.rand(), *rest  # noqa: NPY002


@pytest.mark.parametrize(
    ("env", "shared"),
    [(Strict, True), (GlobalNoise, False), (SharedWalk, True), (GaussianWalk, True)],
)
def test_episodes_get_common_random_numbers_where_a_seed_reproduces_them(env, shared):
    module = qppo.make_module({"env.horizon": 3}, env=env)
    assert module.config.group_size == (2 if shared else 1)
    episodes = module.collector.sample(40, torch.Generator().manual_seed(0))
    first = episodes[:, 0]
    noise = first["next", "reward"] - (
        0 if issubclass(env, gymnasium.Env) else first["action"][:, 0]
    )
    assert torch.allclose(noise[::2], noise[1::2], atol=1e-5) == shared
    assert not first["action"][::2].equal(first["action"][1::2])


@pytest.mark.parametrize(("penalty", "returns"), [(0.01, True), (0, False)])
def test_a_mean_past_its_bound_comes_back(penalty, returns):
    config = qppo.QPOConfig(lr=0.1, group_size=2, bound_penalty=penalty)
    module = qppo.QPO(Level(), config, qppo.Task(episodes=30_000), BIAS_ONLY)
    module.policy.network.output.bias.data.fill_(2)
    fit(module)
    assert (module.policy.predict([0])[0] < 4) == returns


@pytest.mark.parametrize("algorithm", [qppo.QPPO, qppo.QPPOGAE, qppo.PPO])
def test_an_update_that_goes_too_far_is_stopped(algorithm):
    moved = {}
    for target in (None, 0.01):
        keys = {**ONE_PASS, "epochs": 10, "target_kl": target}
        config = algorithm.config_class(**keys, lr=0.005, clip=0.99)
        module = algorithm(GaussianWalk(noise=0), config, qppo.Task(episodes=256), BIAS_ONLY)
        fit(module)
        moved[target] = module.policy.network.output.bias.item()
    # A divergence of 0.015 is a shift of 0.017 at this exploration, and one step adds 0.005.
    assert 0.01 < moved[0.01] < 0.026
    assert moved[None] > 0.06


def test_only_validations_without_a_gain_bring_the_end_nearer():
    module = qppo.QPO(GaussianWalk(), task=qppo.Task(episodes=None, patience=4, max_steps=1000))
    module.progress = Progress(env_steps=100)
    noise, fractions = torch.randn(500, generator=torch.Generator().manual_seed(0)), []
    for gain in (0, 1, 2, 1, 2, 3):
        module.validations.record(Validated(noise + gain, 0.0), module.policy, module.progress)
        fractions.append(module.progress_fraction)
    assert fractions == [0.1, 0.1, 0.1, 0.25, 0.5, 0.5]
    module.progress = Progress(env_steps=1200)
    assert module.progress_fraction == 1
