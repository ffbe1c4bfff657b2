"""An environment that comes through TorchRL is the one that Gymnasium would give."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torchrl.envs import GymEnv, GymWrapper, RewardScaling, SerialEnv, VecNorm

import qppo_lightning as qppo
from tests.toys import GaussianWalk, Strict

SHIFTED = [spaces.Discrete(3, start=5), spaces.MultiDiscrete([2, 3], start=[4, -1])]
PLAIN = [
    spaces.MultiBinary(3),
    spaces.MultiDiscrete([2, 3]),
    spaces.Box(0, np.inf, (2,)),
    spaces.Box(-np.inf, -3, (2,)),
]


def played(env):
    module = qppo.make_module({"env.horizon": 4, "policy.initial_std": 3}, env=env)
    return module.collector.sample(8, torch.Generator().manual_seed(0)).select("action", "next")


class Lenient(Strict):
    """TorchRL gives its actions in types of its own."""

    def step(self, action):
        return super().step(np.asarray(action, self.action_space.dtype))


def serial(space):
    return SerialEnv(2, lambda: GymWrapper(Lenient(action_space=space)))


@pytest.mark.parametrize("space", SHIFTED + PLAIN, ids=str)
def test_a_serial_env_plays_the_episodes_of_its_members(space):
    assert (played(serial(space)) == played(lambda: Strict(action_space=space))).all()


@pytest.mark.parametrize("space", PLAIN, ids=str)
def test_a_transform_is_kept(space):
    episodes = played(serial(space).append_transform(RewardScaling(0, 2)))
    assert episodes["next", "reward"][:, 0].tolist() == [2] * 8


@pytest.mark.parametrize(
    ("space", "transform", "cause"),
    [(SHIFTED[0], RewardScaling(0, 2), "drops the start"), (PLAIN[0], VecNorm(), "VecNorm")],
)
def test_what_torchrl_would_get_wrong_is_refused(space, transform, cause):
    with pytest.raises(qppo.InputError, match=cause):
        played(serial(space).append_transform(transform))


def test_gym_env_with_num_envs_is_its_vector_environment():
    module = qppo.make_module(env=lambda: GymEnv("CartPole-v1", num_envs=2))
    assert module.simulator.horizon == 500
    assert (played(module.simulator) == played("gym:CartPole-v1")).all()


def test_a_transformed_vector_environment_plays_its_own_members():
    members = [lambda: gymnasium.make("CartPole-v1")] * 2
    env = GymWrapper(gymnasium.vector.SyncVectorEnv(members, autoreset_mode="SameStep"))
    module = qppo.make_module({"env.horizon": 50}, env=env.append_transform(RewardScaling(0, 2)))
    episodes = module.collector.sample(6, torch.Generator().manual_seed(0))
    assert episodes["next", "return"][:, -1].equal(2.0 * episodes["mask"].sum(1))
    assert len(episodes["mask"].sum(1).unique()) > 1


@pytest.mark.parametrize("space", SHIFTED + PLAIN, ids=str)
def test_a_simulator_gets_its_own_actions_from_torchrl(space):
    taken = []

    class Checking(GaussianWalk):
        action_space = space

        def step(self, action):
            taken.extend(action.numpy().astype(space.dtype))
            return qppo.Step(self.state, torch.zeros(len(action)))

    env = qppo.make_env(Checking(), batch_size=64)
    env.rollout(1)
    env.rollout(1, qppo.make_module(env=Checking()).policy.as_tensordict_module(env))
    assert all(map(space.contains, taken))
    if not isinstance(space, spaces.Box):
        assert np.unique(taken, axis=0).shape[0] > 2
        assert qppo.make_module(env=env).policy.action_space == space
