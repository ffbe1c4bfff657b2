"""Users' own Gymnasium and TorchRL environments."""

import runpy

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torchrl.envs import (
    Compose,
    GymEnv,
    PendulumEnv,
    RewardScaling,
    SerialEnv,
    StepCounter,
    TransformedEnv,
)

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.rollouts.episodes import rollout
from tests.helpers import ALGORITHMS, ROOT, fit, greedy_returns, small_run
from tests.toys import Strict

ACTIONS = [
    spaces.Box(
        np.float32([[0.1, -np.inf], [2, -np.inf]]), np.float32([[0.3, 0], [np.inf, np.inf]])
    ),
    spaces.Box(0.1, 0.3, (2,), np.float64),
    spaces.Box(-3, 3, (1,), np.int64),
    spaces.Discrete(3, start=-5),
    spaces.MultiDiscrete([[2, 5], [3, 1]], start=[[1, -2], [0, 7]]),
    spaces.MultiBinary(3),
]
OBSERVATIONS = [
    spaces.Discrete(4, start=2),
    spaces.Box(0, 255, (2, 3), np.uint8),
    spaces.Tuple([spaces.Discrete(3), spaces.Box(-1, 1, (2,))]),
    spaces.Dict(b=spaces.MultiDiscrete([2, 3]), a=spaces.Tuple([spaces.MultiBinary(2)])),
    spaces.Box(-1, 1, ()),
    spaces.Dict(x=spaces.Box(-1, 1, (1,)), k=spaces.Discrete(2)),
]


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize(("index", "algo"), list(enumerate(ALGORITHMS)))
def test_every_space_trains_saves_and_predicts(index, algo, shift):
    observed, acted = OBSERVATIONS[index - shift], ACTIONS[index - shift]
    extra = {"env.horizon": 4, "policy.initial_std": 3}
    module = qppo.make_module(extra, algo=algo, env=lambda: Strict(observed, acted), episodes=128)
    fit(module)  # Strict refuses actions outside its space
    assert 128 < module.progress.env_steps < 128 * 4
    qppo.save_policy(module.policy, "policy.pt")
    policy, observation = qppo.load_policy("policy.pt"), observed.sample()
    np.testing.assert_array_equal(policy.predict(observation), module.policy.predict(observation))
    assert acted.contains(policy.predict(observation, deterministic=False))


def test_unequal_episodes_are_masked_and_their_ends_told_apart():
    simulator = as_simulator("gym:tests.toys:Strict-v0")
    actor = lambda observation, *_: torch.zeros(len(observation), dtype=torch.long)  # noqa: E731
    episodes = rollout(simulator, actor, 64, torch.Generator().manual_seed(0), 0.5)
    lengths = episodes["mask"].sum(1)
    assert set(lengths.tolist()) == {1, 2, 3}
    assert episodes["next", "return"][:, -1].equal(2 - 0.5 ** (lengths - 1.0))
    terminated, truncated = (episodes["next", key] for key in ("terminated", "truncated"))
    assert (terminated | truncated).long().argmax(1).equal(lengths - 1)
    assert truncated.any(1).equal(lengths == 3)
    assert 0 < (~terminated.any(1)).sum() < truncated.sum()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("gym:tests.toys:Endless-v0", "Set env.horizon"),
        ("gym:CartPol-v1", "CartPole"),
        ("gym:no_such_module:X-v0", "no_such_module"),
        ("CartPole-v1", "env=gym:CartPole-v1"),
        (lambda: Strict(observation_space=spaces.Text(5)), "Text is not supported"),
        (lambda: Strict(action_space=spaces.Tuple([spaces.Text(2)])), "Text is not supported"),
        (Strict(), "Pass a function"),
        (lambda: 3, "not int"),
    ],
)
def test_unusable_environments_say_what_to_set(env, message, tmp_path):
    with pytest.raises(qppo.InputError, match=message):
        qppo.train(env=env)
    assert not list(tmp_path.iterdir())


def test_a_run_on_a_function_is_evaluated_with_that_function():
    run = small_run("run", {"env.horizon": 4}, env=Strict, episodes=64)
    with pytest.raises(qppo.InputError, match="Pass it again"):
        qppo.evaluate(run.path)
    assert qppo.evaluate(run.path, env=Strict)["mean"] == run.results["mean"]


def test_a_batched_torchrl_environment_is_learned():
    env = qppo.make_env("zero_mean", batch_size=100)
    module = qppo.make_module(
        {
            "algo.epochs": 1,
            "algo.batch_episodes": 250,
            "algo.gae_lambda": 0.3,
            "algo.entropy_bonus": 0.03,
        },
        algo="qppo_gae",
        env=env,
        alpha=0.25,
        episodes=8000,
    )
    fit(module)
    assert greedy_returns(module, 500).std() < 3  # 2.4 at best, and 13.5 at random


def one_hot_cartpole():
    env = SerialEnv(4, lambda: GymEnv("CartPole-v1"))
    return TransformedEnv(env, Compose(StepCounter(max_steps=5), RewardScaling(0, 2)))


def batched_pendulum():
    env = PendulumEnv()
    return TransformedEnv(SerialEnv(4, lambda: env), StepCounter(max_steps=5))


@pytest.mark.parametrize("make", [one_hot_cartpole, batched_pendulum])
def test_torchrl_s_own_environments_train(make):
    small = {"algo.batch_episodes": 4, "algo.warmup_episodes": 4}
    module = qppo.make_module(small, algo="ppo", env=make, episodes=8)
    fit(module)
    assert module.progress.env_steps == 8 * 5


@pytest.mark.filterwarnings("ignore:All .* returns")
def test_a_task_whose_early_episodes_tie_at_the_time_limit_is_learned():
    module = qppo.make_module(algo="qppo_gae", env="gym:tests.toys:Lock-v0", episodes=1500)
    fit(module)
    assert greedy_returns(module, 10).min() == -6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:All .* returns")
def test_cartpole_is_learned():
    module = qppo.make_module(
        {"env.horizon": 100}, algo="qppo_gae", env="gym:CartPole-v1", episodes=768
    )
    fit(module)
    env, steps, done = gymnasium.make("CartPole-v1", max_episode_steps=100), 0, False
    observation, _ = env.reset(seed=0)
    while not done:
        observation, _, *ends, _ = env.step(module.policy.predict(observation))
        steps, done = steps + 1, any(ends)
    assert steps == 100


@pytest.mark.slow
def test_the_example_learns_to_release_more_from_a_fuller_reservoir(monkeypatch):
    monkeypatch.setattr("sys.argv", ["reservoir.py", "4000"])
    policy = runpy.run_path(str(ROOT / "examples/reservoir.py"), run_name="__main__")["policy"]
    assert policy.predict([1]) < 1 < policy.predict([8])
