"""What Gymnasium's and TorchRL's own docs lead users to expect."""

import functools
import os
import signal
import time
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TransformReward
from torchrl.envs import GymEnv, ParallelEnv, RewardScaling, SerialEnv

import qppo_lightning as qppo
from examples import masked
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.policies.export import export_onnx
from qppo_lightning.rollouts.episodes import rollout
from tests.helpers import SMALL, fit, returns_of
from tests.light_envs import Countdown, Doors, Old
from tests.processes import Forked, hanging_run
from tests.toys import Strict


def play(simulator, episodes=6):
    def act(seen, *_):
        return (seen[:, -1] > 0).long()

    return rollout(simulator, act, episodes, torch.Generator().manual_seed(0), 1)


def cartpole():
    return gymnasium.make("CartPole-v1", max_episode_steps=40)


@pytest.mark.parametrize(("algo", "way"), [("qppo", "method"), ("ppo", "info"), ("qpo", "tuple")])
def test_no_forbidden_action_is_ever_taken(algo, way):
    module = qppo.make_module({"env.horizon": 3}, algo=algo, env=lambda: Doors(way), episodes=96)
    fit(module)  # Doors refuses a forbidden action
    episodes = module.collector.sample(8, torch.Generator().manual_seed(0))
    assert torch.allclose(module.log_prob(episodes), episodes["log_prob"], atol=1e-5)
    masks = np.eye(2)[[0, 1, 1]], np.eye(3)[[2, 0, 1]]
    for deterministic in (True, False):
        actions = module.policy.predict(np.zeros((3, 1)), deterministic, action_mask=masks)
        assert actions.tolist() == [[0, 2], [1, 0], [1, 1]]


def test_the_masked_example_runs_and_its_mask_reaches_onnx(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    small = {key: value for key, value in SMALL.items() if key != "env"}
    assert masked.main(**{**small, "episodes": 128}, out="run") in (0, 1)
    assert export_onnx(qppo.load_policy("run"), tmp_path / "p.onnx")["action_mask"] == ["batch", 4]
    inputs = {
        "observation": np.ones((4, 3), np.float32),
        "action_mask": np.eye(4, dtype=np.float32),
    }
    assert onnxruntime.InferenceSession("p.onnx").run(None, inputs)[0].tolist() == [0, 1, 2, 3]
    with pytest.raises(qppo.InputError, match="no allowed action"):
        qppo.load_policy("run").predict(np.ones(3), action_mask=[0, 0, 0, 0])


def test_a_step_with_no_allowed_action_says_so():
    with pytest.raises(qppo.RunError, match="no allowed action at step 2"):
        qppo.make_module({"env.horizon": 3}, env=lambda: Doors("method", locked_at=2))


def test_workers_give_the_same_episodes_and_a_dead_one_is_named():
    before = set(psutil.Process().children())
    alone, shared = (as_simulator("gym:CartPole-v1", horizon=40, workers=n) for n in (1, 2))
    assert (play(alone) == play(shared)).all()
    first, second = sorted(set(psutil.Process().children()) - before, key=lambda p: p.pid)
    second.kill()
    with pytest.raises(qppo.RunError, match=rf"worker 2 of 2 \(process {second.pid}\) died"):
        play(shared)
    assert not first.is_running()


def test_an_evaluation_makes_few_copies():
    made = []
    simulator = as_simulator(lambda: made.append(1) or Countdown(), horizon=5)
    assert len(returns_of(simulator, lambda seen, *_: torch.zeros(len(seen)).long(), 300)) == 300
    assert len(made) == 32


def test_a_plain_vector_environment_is_its_members():
    vector = gymnasium.vector.SyncVectorEnv([cartpole] * 2)
    assert (play(as_simulator(vector)) == play(as_simulator(cartpole))).all()


@pytest.mark.parametrize("mode", list(gymnasium.vector.AutoresetMode))
def test_a_wrapped_vector_environment_trains_a_few_episodes_at_a_time(mode):
    vector = gymnasium.vector.SyncVectorEnv([Countdown] * 8, autoreset_mode=mode)
    wrapped = gymnasium.wrappers.vector.TransformReward(vector, lambda reward: 2 * reward)
    module = qppo.make_module({"env.horizon": 5}, env=wrapped, episodes=32)
    fit(module)
    episodes = module.collector.sample(20, torch.Generator().manual_seed(0))
    assert episodes["next", "reward"].sum(1).equal(2 * episodes["observation"][:, 0, 0])
    assert not episodes["next", "observation"][:, -1].any()


def test_a_natively_vectorised_environment_gives_its_time_limit():
    simulator = as_simulator(lambda: gymnasium.make_vec("CartPole-v1", 8))
    assert simulator.horizon == 500
    assert play(simulator)["mask"].sum(1).min() > 5


def test_a_reward_may_be_an_array_of_one_number_but_not_of_two():
    def shaped(size):
        return as_simulator(lambda: TransformReward(cartpole(), lambda r: np.full(size, r)))

    assert (play(shaped(1)) == play(as_simulator(cartpole))).all()
    with pytest.raises(qppo.InputError, match="reward must be one number"):
        play(shaped(2))


@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: gymnasium.wrappers.TimeLimit(env, 3)]
)
def test_an_old_step_is_sent_to_the_converter(wrap):
    with pytest.raises(qppo.InputError, match="GymV21CompatibilityV0"):
        play(as_simulator(lambda: wrap(Old()), horizon=3))


@pytest.mark.parametrize("wrapper", [NormalizeObservation, NormalizeReward])
def test_a_wrapper_with_statistics_is_refused_unless_they_are_frozen(wrapper):
    def make(running):
        env = wrapper(cartpole())
        env.update_running_mean, env.table = running, pd.Series([1])  # it has `mean` and `count`
        return gymnasium.wrappers.TimeLimit(env, 5)

    with pytest.raises(qppo.InputError, match=wrapper.__name__):
        as_simulator(lambda: make(True))
    assert play(as_simulator(lambda: make(False)))["mask"].all()


def test_a_worker_whose_environment_hangs_ends_with_its_run():
    run = Forked(hanging_run)
    run.wait_until(lambda: len(list(Path().glob("hangs-*"))) == 2)
    workers = run.handle.children()
    try:
        run.finish(signal.SIGKILL)
        deadline = time.monotonic() + 60
        while any(own.is_running() and own.status() != psutil.STATUS_ZOMBIE for own in workers):
            assert time.monotonic() < deadline
            time.sleep(0.1)
    finally:
        for worker in filter(psutil.Process.is_running, workers):
            worker.kill()


@pytest.mark.parametrize("space", [spaces.Discrete(10**10), spaces.MultiDiscrete([2, 10**9])])
@pytest.mark.parametrize("side", ["observation_space", "action_space"])
def test_a_space_of_billions_of_cells_is_refused(side, space):
    with pytest.raises(qppo.InputError, match="000,000 cells or choices, and the limit is"):
        qppo.train({"env.horizon": 3}, env=lambda: Strict(**{side: space}))


def test_finished_members_of_a_torchrl_batch_are_not_stepped():
    env = SerialEnv(4, lambda: GymEnv("tests.light_envs:Countdown-v0"))
    env = env.append_transform(RewardScaling(0, 2))  # so that TorchRL steps them
    episodes = play(as_simulator(env, horizon=5))  # Countdown refuses a step past its end
    assert episodes["mask"].sum(1).float().equal(episodes["observation"][:, 0, 0])
    assert len(episodes["mask"].sum(1).unique()) > 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a spawned worker takes too long to start")
def test_a_parallel_env_trains_and_is_closed():
    make = functools.partial(GymEnv, "tests.light_envs:Countdown-v0")
    env = ParallelEnv(2, make, mp_start_method="fork")
    tiny = {"env.horizon": 5, "evaluation.episodes": 4, "evaluation.validation_episodes": 2}
    tiny.update({"algo.warmup_episodes": 2, "algo.batch_episodes": 4, "algo.min_tail_episodes": 0})
    assert qppo.train(SMALL, tiny, env=env, episodes=4).results["train_episodes"] == 4
    assert env.is_closed


@pytest.mark.parametrize("name", ["CartPole-v1", "FrozenLake-v1", "Pendulum-v1"])
def test_a_policy_rolls_out_in_torchrl(name):
    policy, env = qppo.make_module(env=f"gym:{name}").policy, GymEnv(name)
    torch.nn.init.normal_(policy.network.output.weight, generator=torch.Generator().manual_seed(0))
    steps = env.rollout(4, policy.as_tensordict_module(env))
    seen, taken = (
        steps[key].argmax(-1) if isinstance(space, spaces.Discrete) else steps[key]
        for key, space in (
            ("observation", policy.observation_space),
            ("action", policy.action_space),
        )
    )
    np.testing.assert_allclose(taken, policy.predict(seen), atol=1e-5)


def test_a_policy_feeds_a_torchrl_collector():
    from torchrl import collectors

    policy = qppo.make_module(env="portfolio3").policy
    kind = getattr(collectors, "Collector", None) or collectors.SyncDataCollector
    collector = kind(
        qppo.make_env("portfolio3", 2),
        policy.as_tensordict_module(),
        frames_per_batch=6,
        total_frames=6,
    )
    (batch,) = collector
    collector.shutdown()
    np.testing.assert_allclose(
        batch["action"][0], policy.predict(batch["observation"][0]), atol=1e-6
    )
