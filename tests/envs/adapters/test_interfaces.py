"""The built-in environments as TorchRL and Gymnasium see them."""

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from torchrl.envs.utils import check_env_specs

import qppo_lightning as qppo
from qppo_lightning.config import catalog
from tests.helpers import EXAMPLE_FILES


def settings_of(name):
    return {"file": EXAMPLE_FILES[name]} if name in EXAMPLE_FILES else {}


@pytest.mark.parametrize("name", catalog.names("env"))
def test_torchrl_specs_and_seeding(name):
    env = qppo.make_env(name, batch_size=4, **settings_of(name))
    check_env_specs(env)
    episodes = env.rollout(1000)
    assert episodes.shape == (4, env.horizon)
    assert episodes["next", "done"].sum() == 4
    env.set_seed(1)
    first = env.reset()["observation"]
    env.set_seed(1)
    assert env.reset()["observation"].equal(first)


@pytest.mark.parametrize("name", catalog.names("env"))
def test_gymnasium_checks_and_stable_baselines_trains(name):
    env = gymnasium.make(f"qppo/{catalog.entry('env', name).get('gym_id')}", **settings_of(name))
    check_env(env.unwrapped)
    if isinstance(env.action_space, gymnasium.spaces.Box) and not env.action_space.is_bounded():
        bounds = gymnasium.spaces.Box(-5, 5, env.action_space.shape)  # which the peer insists on
        env = gymnasium.wrappers.TransformAction(env, lambda action: action, bounds)
    model = PPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0, device="cpu").learn(128)
    assert model.ep_info_buffer[0]["l"] == env.unwrapped.simulator.horizon


def test_gymnasium_arguments_are_env_keys():
    env = gymnasium.make("qppo/InventoryUniform-v0", lead_times=[2], horizon=1)
    assert env.reset(seed=0)[0].tolist() == [[10, 0, 10, 0]] * 2
    assert env.step([3])[2:4] == (False, True)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([3])
