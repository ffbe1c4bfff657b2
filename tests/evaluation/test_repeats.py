"""Intervals and verdicts count independent episodes."""

import functools
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from scipy import stats
from tensordict import TensorDict
from torchrl import data
from torchrl.envs import EnvBase

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.evaluation.final import evaluate_policy
from qppo_lightning.io.files import read_json
from tests.helpers import words
from tests.light_envs import Draw, History

ONE_STEP = {"env.horizon": 1}


class Batched(qppo.Simulator):
    observation_space, action_space, horizon = spaces.Box(-9, 9, (1,)), spaces.Discrete(2), 1

    def __init__(self, draw):
        self.draw = draw

    def reset(self, episodes, generator, group_size=1):
        self.paid = self.draw(episodes, generator)
        return torch.zeros(episodes, 1)

    def step(self, action):
        return qppo.Step(torch.zeros(len(action), 1), self.paid + 0.01 * action)


class Unseeded(EnvBase):
    """Its `_set_seed` does not reach its generator, so every copy draws alike."""

    horizon = 1

    def __init__(self):
        super().__init__(batch_size=[16])
        self.noise = torch.Generator().manual_seed(0)
        self.observation_spec = data.Composite(observation=data.Unbounded((16, 1)), shape=[16])
        self.action_spec = data.Categorical(2, (16,))
        self.reward_spec = data.Unbounded((16, 1))

    def _set_seed(self, seed):
        pass

    def _reset(self, tensordict):
        return TensorDict({"observation": torch.zeros(16, 1)}, [16])

    def _step(self, tensordict):
        reward, done = torch.randn(16, 1, generator=self.noise), torch.ones(16, 1, dtype=bool)
        return self._reset(None).update({"reward": reward, "done": done, "terminated": done})


def own(draw, **keys):
    return functools.partial(Draw, draw, **keys)


def normal(env):
    return env.rng.normal()


SHARED = {
    "own generator": own(normal),
    "Python's": own(lambda env: env.plain.gauss()),
    "a rare shock": own(lambda env: -100.0 * (env.rng.random() < 1e-3)),
    "beside sound noise": own(lambda env: env.np_random.normal() + env.rng.normal()),
    "a walk through data": own(lambda env: next(env.days)),
    "vector": lambda: SyncVectorEnv([own(normal, seed=seed) for seed in range(3)]),
    "wrapped vector": lambda: RecordEpisodeStatistics(SyncVectorEnv([own(normal)] * 2)),
    "TorchRL": Unseeded,
    "Simulator": lambda: Batched(lambda n, own: torch.randn(1, generator=own).expand(n)),
}


@pytest.mark.parametrize("name", SHARED)
def test_episodes_that_share_their_draws_are_refused_by_the_cause(name, tmp_path):
    with pytest.raises(qppo.InputError, match="np_random"):
        qppo.train(ONE_STEP, env=SHARED[name])
    assert not list(tmp_path.iterdir())


def test_workers_do_not_hide_a_shared_generator():
    with pytest.raises(qppo.InputError, match="own `rng`"):
        qppo.make_module(ONE_STEP, {"env.workers": 2}, env=SHARED["a rare shock"])


def evaluated(env, episodes=4_000, rule=lambda seen: torch.zeros(len(seen)).long(), **keys):
    module = qppo.make_module(keys or ONE_STEP, env=env)
    config = load_config({"env": "python:env", "evaluation.episodes": episodes})
    rules = {"rule": qppo.Rule(rule)}
    return evaluate_policy(module.simulator, module.policy, rules, config, module.objective).results


class Carrying(Draw):
    """Shows the last action of the episode before."""

    last = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([self.last]), {}

    def step(self, action):
        self.last = action + 1
        return super().step(action)


@pytest.mark.parametrize(
    "env",
    [
        Draw,
        Carrying,
        own(normal, seed=None),
        own(lambda env: np.random.normal()),  # noqa: NPY002
        lambda: RecordEpisodeStatistics(SyncVectorEnv([own(normal, seed=n) for n in range(50)])),
        lambda: Batched(lambda n, own: torch.randn(n, generator=own)),
    ],
)
def test_sound_noise_from_any_source_counts_in_full(env):
    results = evaluated(env, 2_000)
    assert results["independent_episodes"] == 2_000
    assert results["quantile"] == pytest.approx(stats.norm.ppf(0.1), abs=0.2)


def test_few_outcomes_are_no_repeats():
    results = evaluated(own(lambda env: float(env.np_random.random() < 0.02)))
    assert results["independent_episodes"] == 4_000
    assert results["mean"] == pytest.approx(0.025, abs=0.015)


@pytest.mark.parametrize("episodes", [1_000, 5_000])
def test_a_simulator_that_ignores_its_seed_has_as_many_episodes_as_it_has_histories(episodes):
    histories = torch.randn(50, generator=torch.Generator().manual_seed(0))
    results = evaluated(Batched(lambda n, _: histories[torch.arange(n) % 50]), episodes)
    low, high = results["quantile_ci"]
    assert results["independent_episodes"] == 50
    assert low < stats.norm.ppf(0.1) < high


def test_a_rare_draw_for_a_whole_batch_counts_once():
    calls = iter(range(10**6))
    env = Batched(lambda n, _: torch.full((n,), float(n == 2_000 and next(calls) % 4 == 0)))
    assert evaluated(env, 20_000)["independent_episodes"] == 10


def test_a_rule_s_own_dice_make_no_history_new():
    results = evaluated(History, 64, lambda seen: torch.rand(len(seen), 1), **{"env.horizon": 20})
    assert (results["independent_episodes"], results["comparison"]["verdict"]) == (1, "level")


def test_one_history_gives_its_figure_and_no_verdict(cli):
    keys = {"env.horizon": 20, "limit.of": "held", "limit.floor": 21}
    trained = cli("train", *words(keys, env="tests.light_envs:History", episodes=256, out="run"))
    assert "No verdict" in trained.out
    assert "rest on one episode" in trained.out
    assert "unbounded" in trained.out
    results, changes = read_json(Path("run/results.json")), np.random.default_rng(0).normal(size=20)
    actions = qppo.load_policy("run", ignore_limits=True).predict(changes[:, None])[:, 0]
    assert results["mean"] == pytest.approx(actions @ changes, abs=1e-4)
    assert (results["comparison"]["verdict"], results["limit"]["clearly_missed"]) == ("level", True)


@pytest.mark.parametrize("objective", ["quantile", "cvar", "mean"])
@pytest.mark.parametrize("chance", [0.02, 0.1, 0.5])
def test_equal_policies_with_two_outcomes_are_seldom_told_apart(objective, chance):
    """At a chance of 0.1, the quantile itself jumps between the two."""
    trials = np.random.default_rng(0).random((200, 2, 300)) > chance
    false = sum(qppo.compare(*pair, objective).verdict != "level" for pair in trials)
    assert false <= 0.07 * len(trials)
