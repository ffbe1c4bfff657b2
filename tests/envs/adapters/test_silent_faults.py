"""Environments that would teach a policy the wrong thing without any error."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics
from tensordict import TensorDict
from torchrl.envs.utils import check_env_specs

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.to_gymnasium import GymnasiumEnv
from qppo_lightning.policies.export import export_onnx
from tests.helpers import fit, small_run
from tests.toys import RandomLength, RarelyEnds


def played(env, episodes=8, **settings):
    module = qppo.make_module({"env.horizon": 5}, env=env, algo="ppo", **settings)
    return module.collector.sample(episodes, torch.Generator().manual_seed(0))


class OneAllowed(gymnasium.Env):
    """Shows the one action that it allows, and ends at random."""

    observation_space, action_space = spaces.Box(0, 3, (1,)), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.draw(), self.info()

    def step(self, action):
        assert action == self.allowed
        return self.draw(), 0.0, self.np_random.random() < 0.3, False, self.info()

    def draw(self):
        self.allowed = self.np_random.integers(4)
        return np.array([self.allowed], np.float32)

    def info(self):
        return {"action_mask": np.arange(4) == self.allowed}


class MasksByMethod(OneAllowed):
    def action_masks(self):
        return np.arange(4) == self.allowed

    def info(self):
        return {}


@pytest.mark.parametrize("member", [OneAllowed, MasksByMethod])
@pytest.mark.parametrize(
    ("wrapper", "mode"),
    [
        (RecordEpisodeStatistics, AutoresetMode.NEXT_STEP),
        *((DictInfoToList, m) for m in AutoresetMode),
    ],
)
def test_masks_hold_under_vector_wrappers(member, wrapper, mode):
    episodes = played(wrapper(SyncVectorEnv([member] * 4, autoreset_mode=mode)))
    happened = episodes[episodes["mask"]]
    assert happened["action"].equal(happened["observation"][:, 0].long())


class OneArray(gymnasium.Env):
    """Pays what it shows, in an array that all copies share."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)
    shown = np.zeros(1, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown[0] = self.value = self.np_random.random()
        return self.shown, {}

    def step(self, action):
        paid, (shown, _) = self.value, self.reset()
        return shown, paid, False, False, {}


def test_each_copy_s_observation_is_its_own():
    episodes = played(OneArray)
    torch.testing.assert_close(episodes["observation"][..., 0], episodes["next", "reward"])
    with pytest.raises(qppo.InputError, match="one and the same observation array"):
        played(RecordEpisodeStatistics(SyncVectorEnv([OneArray] * 2)))


@pytest.mark.parametrize("declared", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("nested", [False, True])
def test_a_feature_that_float32_erases_is_refused(declared, nested):
    box = spaces.Box(0, 2e9, (1,), declared)

    def with_a_bit_beside(offset):
        def show(seen):
            number = offset + (seen > 0.5).astype(np.int64 if declared is np.int64 else float)
            return {"time": number} if nested else number

        space = spaces.Dict(time=box) if nested else box
        return played(lambda: gymnasium.wrappers.TransformObservation(OneArray(), show, space))

    with pytest.raises(qppo.InputError, match=r"Feature 0 of the observation is about 1\.7e\+09"):
        with_a_bit_beside(1_700_000_000)
    assert with_a_bit_beside(10**7)["observation"].unique().tolist() == [10**7, 10**7 + 1]


class MaskInObservation(OneAllowed):
    def __init__(self, flags=None):
        flags = flags or spaces.MultiBinary(4)
        self.observation_space = spaces.Dict(action_mask=flags, observation=spaces.Box(0, 3, (1,)))

    def draw(self):
        return {"observation": super().draw(), "action_mask": np.eye(4, dtype=int)[self.allowed]}

    def info(self):
        return {}


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize("flags", [None, spaces.Box(0, 1, (4,)), spaces.MultiDiscrete([2] * 4)])
def test_a_mask_within_the_observation_is_obeyed_wherever_the_policy_goes(flags):
    small_run("run", {"env.horizon": 5}, env=lambda: MaskInObservation(flags), episodes=32)
    policy = qppo.load_policy("run")
    seen = {"action_mask": np.eye(4, dtype=np.float32), "observation": np.ones((4, 1), np.float32)}
    for deterministic in (True, False):
        assert policy.predict(seen, deterministic).tolist() == [0, 1, 2, 3]
    assert policy.as_tensordict_module()(TensorDict(seen, [4]))["action"].tolist() == [0, 1, 2, 3]
    if flags is None:
        session = pytest.importorskip("onnxruntime").InferenceSession
        assert len(export_onnx(policy, Path("p.onnx"))) == 2
        inputs = {f"observation_{key}": values for key, values in seen.items()}
        assert session("p.onnx").run(None, inputs)[0].tolist() == [0, 1, 2, 3]


def test_a_mask_within_the_observation_holds_in_a_vector_and_can_be_ignored():
    episodes = played(RecordEpisodeStatistics(SyncVectorEnv([MaskInObservation] * 4)))
    happened = episodes[episodes["mask"]]
    assert happened["action"].equal(happened["observation"][:, -1].long())
    with pytest.raises(AssertionError):
        played(MaskInObservation, **{"env.action_masks": False})


def test_torchrl_sees_a_simulator_s_ends_and_restarts_its_members_one_by_one():
    env = qppo.make_env(RandomLength(), batch_size=6)
    check_env_specs(env)
    env.set_seed(0)
    steps = env.rollout(30, break_when_any_done=False)
    seen, following = steps["observation"], steps["next"]
    assert following["observation"].equal(seen + torch.tensor([-1, 1]))
    assert following["terminated"][..., 0].equal(seen[..., 0] == 1)
    assert following["truncated"][..., 0].equal(seen[..., 1] == RandomLength.horizon - 1)
    assert [following[flag].any() for flag in ("terminated", "truncated")] == [True, True]


def test_gymnasium_sees_a_simulator_s_ends():
    env = GymnasiumEnv(RandomLength())
    for seed in range(8):
        length = int(env.reset(seed=seed)[0][0])
        flags = [env.step([0.0])[2:4] for _ in range(min(length, RandomLength.horizon))]
        assert flags[-1] == (length <= RandomLength.horizon, length >= RandomLength.horizon)
        assert not np.any(flags[:-1])


def test_a_checkpoint_remembers_that_episodes_can_end_early():
    def make():
        return qppo.make_module(env=RarelyEnds(), algo="ppo", episodes=32)

    trained, restored = make(), make()
    trained.simulator.ends = True
    fit(trained)
    assert restored.simulator.fixed_length
    restored.load_state_dict(trained.state_dict())
    assert not restored.simulator.fixed_length
