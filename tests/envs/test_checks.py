"""A user's `Simulator`."""

import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning import Step
from tests.helpers import ALGORITHMS, fit, greedy_returns, words
from tests.toys import Countdown, GaussianWalk


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize("flag", ["terminated", "truncated"])
def test_one_flag_ends_an_episode_under_every_algorithm(flag):
    for algo in ALGORITHMS:
        module = qppo.make_module(
            {"algo.group_size": 1}, algo=algo, env=Countdown(flag), discount=1, episodes=64
        )
        fit(module)
        assert set(greedy_returns(module, 100).tolist()) == {1, 2, 3}


def test_a_class_is_named_on_the_command_line_with_its_arguments_and_horizon(cli):
    keys = {"env.kwargs.noise": 0, "env.horizon": 7}
    outcome = cli("train", *words(keys, env="tests.toys:GaussianWalk", episodes=64, out="run"))
    assert outcome.status == 0, outcome.err
    results = qppo.resume("run").results
    assert results["train_steps"] == 7 * results["train_episodes"]
    assert results["cvar"] == pytest.approx(results["mean"])
    assert (
        cli("evaluate", "run", "env.horizon=1", "trust_code=true").json["mean"] != results["mean"]
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["env=tests.toys:Nothing"], "cannot be imported"),
        (["env=tests.toys:GaussianWalk", "env.kwargs.nois=1"], "env.kwargs do not fit"),
        (["env=qppo_lightning:Simulator"], "must define"),
    ],
)
def test_a_class_that_cannot_be_made_is_refused(cli, keys, cause):
    outcome = cli("train", *keys)
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err


def rewards(action):
    return torch.zeros(len(action))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step": lambda s, a: Step(s.state, a)}, r"reward in shape \[8, 1\].*must be \[8\]"),
        ({"step": lambda s, a: Step(s.state[:, 0], rewards(a))}, "observation in shape"),
        ({"step": lambda s, a: Step(s.state, rewards(a).numpy())}, "reward as ndarray"),
        ({"step": lambda s, a: Step(s.state, rewards(a), rewards(a))}, "must be torch.bool"),
        ({"step": lambda s, a: Step(s.state.add_(1), rewards(a))}, "changed the observation"),
        ({"step": lambda s, a: s.state}, "must return qppo.Step"),
        ({"reset": lambda s, n, g, size: torch.zeros(n)}, "reset gave the observation"),
        ({"reset": lambda s, n: None}, "reset must take"),
        ({"action_space": None}, "needs an action_space"),
        ({"__init__": lambda s: None}, "needs a horizon"),
    ],
)
def test_a_fault_is_named_before_anything_is_written(changes, cause, tmp_path):
    with pytest.raises(qppo.InputError, match=cause):
        qppo.train(env=type("Mine", (GaussianWalk,), changes))
    assert not list(tmp_path.iterdir())
