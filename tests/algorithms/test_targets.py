"""The learning targets at full size: `make test-learning`."""

import statistics

import pytest

import qppo_lightning as qppo
from benchmarks.targets import EPISODES, TARGETS

pytestmark = pytest.mark.slow
QUIET = {"wandb.mode": "disabled"}


@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
@pytest.mark.parametrize("env", TARGETS)
def test_median_of_three_seeds(env, algo):
    extra = {"evaluation.episodes": EPISODES, **QUIET}
    runs = [qppo.train(extra, algo=algo, env=env, seed=seed) for seed in range(3)]
    assert statistics.median(run.results["quantile"] for run in runs) >= TARGETS[env][algo]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("env", ["portfolio3", "portfolio5"])
def test_ppo_goes_for_the_highest_drift(env, seed):
    run = qppo.train(QUIET, algo="ppo", env=env, seed=seed)
    start = qppo.make_env(env, 200).reset()["observation"]
    assert qppo.load_policy(run.path).predict(start.numpy())[:, -1].mean() > 0.9


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize(
    ("env", "least"), [("CartPole-v1", 99), ("Pendulum-v1", -250), ("Acrobot-v1", -75)]
)
def test_gymnasium_tasks_with_default_settings(env, least):
    assert qppo.train(QUIET, algo="qppo_gae", env=f"gym:{env}").results["quantile"] > least
