"""The return that a run trains for and reports is the one that the user would assume."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import qppo_lightning as qppo
from qppo_lightning.config import catalog
from qppo_lightning.config.load import load_config
from qppo_lightning.runs.identity import run_identity
from tests.helpers import ROOT, fit, greedy_returns, small_run
from tests.toys import Level

SHORT = {
    "episodes": 1_280,
    "algo.batch_episodes": 64,
    "algo.minibatch_episodes": 32,
    "algo.epochs": 4,
}


class Saver(gymnasium.Env):
    """Earn 1, or save and get `interest` at each later step. It shows the savings, not the time."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)

    def __init__(self, interest=0.25):
        self.interest = interest

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.saved = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward, self.saved = 1 - action + self.interest * self.saved, self.saved + action
        return np.float32([self.saved]), reward, False, False, {}


class SoonOrLate(Saver):
    """It cannot tell its steps apart. The second action pays 1 at the first, and -1.5 later."""

    def reset(self, *, seed=None, options=None):
        self.first = True
        return super().reset(seed=seed)

    def step(self, action):
        reward, self.first = action * (1 if self.first else -1.5), False
        return np.zeros(1, np.float32), reward, False, False, {}


@pytest.mark.filterwarnings("ignore:All .* returns")
def test_a_user_s_return_is_the_plain_sum_and_the_learners_race():
    keys = {"env.horizon": 200, "env.kwargs.interest": 0, "evaluation.episodes": 4, "episodes": 4}
    run = small_run("run", {**keys, "evaluation.validation_episodes": 2}, env=Saver)
    assert run.results["baselines"]["best_constant"]["mean"] == 200
    assert run.config.algo_name == "auto"


def test_the_paper_keeps_its_discount_and_its_learner():
    for name in catalog.names("env"):
        discount = float(catalog.entry("env", name).settings().get("discount", qppo.Task.discount))
        assert discount == (1 if name in ("replenishment", "allocation") else 0.99)
    assert load_config({"env": "portfolio5"}).algo_name == "qppo"
    assert load_config({"env": "gym:CartPole-v1", "preset": "paper"}).algo_name == "qppo"


def test_a_class_takes_the_discount_that_a_run_would():
    task = qppo.Task(episodes=8)
    assert [qppo.PPO(env, task=task).task.discount for env in ("zero_mean", Level())] == [0.99, 1]
    assert qppo.PPO("zero_mean", task=qppo.Task(discount=1)).task.discount == 1


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize("algo", ["ppo", "qppo_gae"])
def test_steps_that_never_come_have_no_value(algo):
    keys = {"env.horizon": 3, "env.kwargs.interest": 0.4, "discount": 0.99, **SHORT}
    module = qppo.make_module(keys, algo=algo, env=Saver)
    fit(module)
    assert greedy_returns(module, 2)[0] == pytest.approx(1 + 0.99 + 0.99**2)


@pytest.mark.filterwarnings("ignore:All .* returns")
def test_ppo_values_them_if_asked_to():
    keys = {"env.horizon": 3, "env.kwargs.interest": 0.4, "discount": 0.99, **SHORT}
    module = qppo.make_module(keys, {"algo.bootstrap": True}, algo="ppo", env=Saver)
    fit(module)
    assert module.policy.predict([0]) == 1


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize(("discount", "best"), [(0.5, 1), (1, 0)])
def test_a_later_step_counts_as_it_does_in_the_return(discount, best):
    keys = {"env.horizon": 2, "discount": discount, **SHORT}
    module = qppo.make_module(keys, algo="ppo", env=SoonOrLate)
    fit(module)
    assert module.policy.predict([0]) == best


def test_stored_runs_keep_their_values_and_built_in_sweeps_their_names():
    folder = ROOT / "tests/fixtures/format_9/lstm"
    config = load_config({"config": folder / "config.yaml"})
    assert (config.discount, config.algo.bootstrap) == (0.99, True)
    module = qppo.QPPOGAE.load_from_checkpoint(max(folder.glob("checkpoints/*")))
    assert (module.task.discount, module.config.bootstrap) == (0.99, True)
    group = run_identity(load_config({"algo": "ppo", "env": "portfolio5"}))["group"]
    assert group == "ppo-portfolio5-alpha0.1-d089c8e4"
