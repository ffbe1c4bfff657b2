"""The learning targets at full size: `make test-learning`."""

import statistics

import pytest
import torch
from gymnasium import spaces
from scipy.stats import norm

import qppo_lightning as qppo
from benchmarks.targets import EPISODES, PROBLEMS, TARGETS, measured
from qppo_lightning.rollouts.actors import greedy_actor
from tests.helpers import returns_of

pytestmark = pytest.mark.slow
QUIET = {"wandb.mode": "disabled"}


@pytest.mark.parametrize(("env", "algo"), [(env, algo) for env in TARGETS for algo in TARGETS[env]])
def test_median_of_three_seeds(env, algo):
    runs = [qppo.train(QUIET, algo=algo, env=env, seed=seed) for seed in range(3)]
    assert statistics.median(measured(run.path, EPISODES) for run in runs) >= TARGETS[env][algo]


@pytest.mark.parametrize(
    ("name", "algo"), [(name, algo) for name, p in PROBLEMS.items() for algo in p.algorithms]
)
def test_problems_with_known_answers(name, algo):
    problem = PROBLEMS[name]
    if name == "Hopper":
        pytest.importorskip("mujoco")
    runs = [qppo.train(QUIET, *problem.words(algo), seed=seed) for seed in range(problem.seeds)]
    found = [problem.value(run.path) for run in runs]
    assert statistics.median(found) >= problem.target
    assert min(found) >= problem.target - 0.13 * abs(problem.target)


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.9])
@pytest.mark.parametrize("objective", ["quantile", "cvar"])
def test_the_level_that_is_optimised_is_within_a_fifth_of_alpha(objective, alpha):
    env = "tests.toys:Level"
    run = qppo.train(QUIET, algo="qppo_gae", env=env, objective=objective, alpha=alpha)
    of_normal = {"quantile": norm.ppf, "cvar": lambda level: -norm.pdf(norm.ppf(level)) / level}
    low, high = (of_normal[objective](min(share * alpha, 0.9999)) for share in (0.8, 1.2))
    assert low < qppo.load_policy(run.path).predict([0])[0] - 4 < high


class Capacity(qppo.Simulator):
    """On each of five days, a unit of capacity costs 1, and a unit of demand beyond it 6."""

    observation_space, action_space, horizon = spaces.Box(0, 6, (1,)), spaces.Box(0, 40, (1,)), 5

    def reset(self, episodes, generator, group_size=1):
        noise = torch.randn(episodes // group_size, 5, generator=generator)
        self.demand = (noise / 2).exp().repeat_interleave(group_size, 0) * torch.arange(1, 6)
        self.day = 0
        return torch.zeros(episodes, 1)

    def step(self, action):
        cost = action[:, 0] + 6 * (self.demand[:, self.day] - action[:, 0]).relu()
        self.day += 1
        return qppo.Step(torch.full_like(action, self.day), -cost)


def test_a_rare_tail_is_not_left_at_the_mean_s_policy():
    """Gradient descent on 2 million scenarios finds -102.9. The mean's policy has about -160."""
    task = {"objective": "cvar", "alpha": 0.001, "discount": 1, "max_steps": 6_000_000}
    run = qppo.train(QUIET, task, env=Capacity, seed=1)
    policy = qppo.load_policy(run.path)
    returns = returns_of(Capacity(), greedy_actor(policy), 1_000_000, discount=1)
    assert qppo.CVaR(0.001).value(returns) > -110


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("env", ["portfolio3", "portfolio5"])
def test_ppo_goes_for_the_highest_drift(env, seed):
    run = qppo.train(QUIET, algo="ppo", env=env, seed=seed)
    start = qppo.make_env(env, 200).reset()["observation"]
    assert qppo.load_policy(run.path).predict(start.numpy())[:, -1].mean() > 0.9


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.parametrize(
    ("env", "least"), [("CartPole-v1", 99), ("Pendulum-v1", -250), ("Acrobot-v1", -75)]
)
def test_gymnasium_tasks_with_default_settings(env, least):
    assert qppo.train(QUIET, env=f"gym:{env}", discount=0.99).results["quantile"] > least
