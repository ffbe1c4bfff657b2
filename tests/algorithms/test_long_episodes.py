"""Credit, batches and evaluations that follow long episodes, a small budget or a rare tail."""

import gymnasium
import pytest
import torch
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.evaluation.constant_action import best_constant
from tests.helpers import fit, small_run, words
from tests.toys import GaussianWalk, LatePayoff, Level


class Counting(GaussianWalk):
    steps = 0

    def step(self, action):
        self.steps += len(action)
        return super().step(action)


@pytest.mark.parametrize(("gamma", "pays"), [(None, 1), (0.8, 0)])
def test_gamma_assigns_the_credit_and_discount_defines_the_return(gamma, pays):
    """The payoff is worth 3 for a price of 1, but 0.04 after 19 steps at 0.8."""
    keys = {"algo.gamma": gamma, "algo.epochs": 2, "algo.gae_lambda": 1, "policy.widths": [8]}
    module = qppo.make_module(keys, algo="ppo", env=LatePayoff, discount=1, episodes=320)
    fit(module)
    assert module.policy.predict([1]) == pays
    episodes = module.collector.sample(4, torch.Generator().manual_seed(0))["next"]
    torch.testing.assert_close(episodes["return"][:, -1], episodes["reward"].sum(1))


@pytest.mark.parametrize(
    ("horizon", "discount", "gamma"),
    [(100, 1, 1), (1_000, 1, 0.995), (1_000, 0.9, 0.9), (10**4, 1, 0.9995)],
)
def test_an_unset_gamma_follows_the_horizon(horizon, discount, gamma):
    keys = {"algo.group_size": 1, "env.horizon": horizon}
    module = qppo.make_module(keys, algo="qppo_gae", env=GaussianWalk, discount=discount)
    assert module.gamma == pytest.approx(gamma)


@pytest.mark.parametrize(("max_steps", "episodes", "passes"), [(10**6, 4, 10), (12 * 10**6, 32, 4)])
def test_a_small_budget_gets_small_batches_and_more_passes(max_steps, episodes, passes):
    keys = {"algo.group_size": 1, "algo.target_kl": None, "policy.widths": [4]}
    env = GaussianWalk(horizon=500)
    module = qppo.make_module(keys, algo="ppo", env=env, discount=1, max_steps=max_steps)
    trainer = fit(module, limit_train_batches=1)
    assert (module.progress.episodes, trainer.global_step) == (episodes, 8 * passes)


def test_validation_takes_no_more_than_its_share_of_the_steps():
    class Count(Callback):
        def on_validation_end(self, trainer, module):
            validations.append(module.progress.env_steps)

    validations, keys = [], {"algo.batch_episodes": 40, "evaluation.validation_episodes": 500}
    module = qppo.make_module(keys, algo="qpo", env=Level, max_steps=4_000)
    fit(module, callbacks=[Count()])
    assert validations == [400, 1_600, 2_800, 4_000]


def test_a_rare_tail_gets_larger_batches_and_a_larger_budget():
    usual, rare = (
        qppo.make_module(algo="qppo_gae", env="gym:CartPole-v1", alpha=a) for a in (0.01, 0.001)
    )
    assert (usual.budget, rare.budget) == (3_000_000, 12_000_000)
    assert rare.config.episodes_per_batch(0.001) * 0.001 / rare.config.group_size == 2


def test_exploration_for_the_tail_follows_the_progress_to_its_power():
    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append(float(module.policy.head.log_std.exp()))

    seen, config = [], qppo.QPPOGAEConfig(batch_episodes=32, min_tail_episodes=0, std_power=3)
    policy = qppo.PolicyConfig(initial_std=1.0, final_std=2.0**-8)
    fit(qppo.QPPOGAE(GaussianWalk(), config, qppo.Task(episodes=64), policy), callbacks=[Watch()])
    assert seen == pytest.approx([1, 0.5])  # halfway, an eighth of the eight halvings


@pytest.mark.parametrize("max_steps", [30_000, 300_000])
def test_tuning_a_constant_takes_a_tenth_of_the_budget_and_reports(max_steps):
    simulator, lines = Counting(horizon=50), []
    config = load_config({"env": "python:x", "max_steps": max_steps})
    rule = best_constant(simulator, config, qppo.Quantile(0.1), lines.append)
    assert max_steps / 20 < simulator.steps <= max_steps / 10
    assert rule.parameters["action"][0] > 1  # more is always better
    assert f"in {simulator.steps:,} steps" in lines[-1]


def test_a_discount_that_hides_most_of_an_episode_is_named(cli):
    keys = {"env": "tests.toys:GaussianWalk", "env.horizon": 20, "episodes": 80}
    outcome = cli("train", *words(keys, discount=0.8, out="run"))
    for text in (outcome.err, outcome.out):
        assert (
            "last about 20 steps, but with discount=0.8 the objective sees mainly the first 5"
            in text
        )
    assert "discount=" not in str(small_run("other", keys, discount=0.95).results["advice"])


def test_the_constant_is_tuned_however_small_the_budget():
    class Long(GaussianWalk):
        action_space = gymnasium.spaces.Box(-1, 1, (1,))

    module = qppo.make_module(env=Long(200), max_steps=1_000, base_rule="best_constant")
    assert module.policy.base_rule.parameters["action"] == [1]


@pytest.mark.parametrize("algo", ["ppo", "qppo_gae"])
def test_the_observations_statistics_come_to_rest_with_the_policy(algo):
    """In batch k of 4 the observation is k, and counts by (1 - k / 4)^3. The warm-up sees 0."""

    class Drifting(GaussianWalk):
        def reset(self, episodes, generator, group_size=1):
            return super().reset(episodes, generator) + batch[0]

    class Follow(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            batch[0] = module.progress.iterations

    batch, keys = [0], {"algo.batch_episodes": 64, "algo.epochs": 1, "policy.widths": [4]}
    module = qppo.make_module(keys, algo=algo, env=Drifting(), alpha=0.5, episodes=256)
    fit(module, callbacks=[Follow()])
    expected = (1 * 27 + 2 * 8 + 3 * 1) / (64 + 64 + 27 + 8 + 1)
    assert module.policy.scaler.mean.item() == pytest.approx(expected)
