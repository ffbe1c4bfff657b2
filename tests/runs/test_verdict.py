"""What a run delivers, and what it says about it."""

import re
import shlex
from pathlib import Path

import gymnasium
import pytest
import torch
from lightning.pytorch import Callback

import qppo_lightning as qppo
from examples.problems import delta_hedge
from qppo_lightning.config.load import load_config
from qppo_lightning.evaluation.constant_action import best_constant
from qppo_lightning.io.files import read_json
from qppo_lightning.runs import runner
from qppo_lightning.runs.advice import rule_won
from qppo_lightning.runs.folder import RunFolder
from tests.helpers import crashing_at, small_run, without_time, words
from tests.toys import GaussianWalk, Level, ThreeBets

HEDGING = {"env": "gym:examples.problems:Hedging-v0", "objective": "cvar", "discount": 1}
TRUST = "trust_code=true"
QUICK = {
    "algo": "qppo_gae",
    "algo.batch_episodes": 80,
    "algo.epochs": 1,
    "algo.minibatch_episodes": 80,
}


def test_a_collapsed_run_delivers_its_best_policy_and_keeps_the_last(cli, monkeypatch):
    class Collapse(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.progress_fraction == 1:
                module.policy.network.output.bias.data.fill_(1)

    monkeypatch.setattr(runner, "_SeedGlobals", Collapse)
    run = small_run("run", QUICK, env="tests.toys:Level")
    assert qppo.load_policy("run").predict([0]) < 5 < qppo.load_policy("run", False).predict([0])
    assert Path("run/policy.pt").read_bytes() == Path("run/best_policy.pt").read_bytes()
    assert run.results["delivered_episodes"] < run.results["train_episodes"]
    assert cli("evaluate", "run", TRUST).json["quantile"] == run.results["quantile"] > 0
    assert cli("evaluate", "run", "best=false", TRUST).json["quantile"] < 0


def test_a_loss_to_a_user_s_rule_is_said_plainly(cli):
    rule = "baselines=[examples.problems:delta_hedge]"
    outcome = cli("train", *words(**HEDGING, algo="qppo", episodes=64, out="run"), rule)
    assert re.search(r"Policy +CVaR +95% interval +0.1-quantile", outcome.out)
    assert "Verdict: WORSE than the best baseline, delta_hedge" in outcome.out
    assert "Try algo=auto" in outcome.out
    results = cli("evaluate", "run", TRUST).json
    low, high = results["comparison"]["interval"]
    assert low < results["cvar"] - results["baselines"]["delta_hedge"]["cvar"] < high < 0


def test_rules_made_in_python_may_take_one_observation_or_a_batch():
    rules = {"delta": delta_hedge, "half": qppo.Rule(lambda seen: seen[:, 0] * 0 + 0.5, {"a": 1})}
    found = small_run("run", **HEDGING, episodes=64, baselines=rules).results["baselines"]
    assert found["half"]["cvar"] < found["delta"]["cvar"] == pytest.approx(-1.35, abs=0.2)
    assert qppo.evaluate("run", baselines=rules)["baselines"] == found
    with pytest.raises(qppo.InputError, match="An action has shape"):
        small_run("other", **HEDGING, baselines={"wide": lambda seen: [0, 1]})


@pytest.mark.parametrize(
    ("simulator", "alpha", "best"), [(Level(), 0.1, [2.718]), (ThreeBets(), 0.2, 1)]
)
def test_the_best_constant_action_is_found(simulator, alpha, best):
    config = load_config(
        {"env": "python:x", "alpha": alpha, "evaluation.validation_episodes": 5000}
    )
    rule = best_constant(simulator, config, qppo.Quantile(alpha))
    assert rule.parameters["action"] == pytest.approx(best, abs=0.08)


class Guessing(GaussianWalk):
    """Pays for a change of action, which only a random policy makes here."""

    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, episodes, generator, group_size=1):
        self.before = torch.zeros(episodes)
        return super().reset(episodes, generator)

    def step(self, action):
        changed, self.before = action != self.before, action
        return qppo.Step(self.state, changed.float())


def test_a_policy_that_needs_its_randomness_comes_with_a_warning():
    with pytest.warns(qppo.QppoWarning, match="worse than its sampled form"):
        small_run("run", QUICK, env=Guessing(20), episodes=160)


def test_an_open_ended_run_stops_when_validation_does_and_resumes_exactly():
    settings = {"env": "tests.toys:Level", "episodes": None, "patience": 3, "checkpoint_seconds": 0}
    settings["algo"] = "qppo"
    whole = small_run("whole", QUICK, **settings)
    assert whole.results["train_episodes"] in range(4 * 800, 10 * 800, 800)
    assert not whole.results["still_improving"]

    with crashing_at(35):
        small_run("broken", QUICK, **settings)
    assert without_time(qppo.resume("broken").results) == without_time(whole.results)
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_a_run_that_meets_its_cap_while_improving_says_how_to_go_on(cli):
    keys = words(QUICK, env="tests.toys:GaussianWalk", episodes=None, max_steps=2400, out="my run")
    outcome = cli("train", *keys)
    command = re.search(r"still improving.*Go on with: qppo (.*)", outcome.out)[1]
    first = read_json(Path("my run/results.json"))
    assert cli(*shlex.split(command)).status == 0
    second = read_json(Path("my run/results.json"))
    assert (first["train_steps"], second["train_steps"]) == (2400, 4800)
    assert second["quantile"] > first["quantile"]


def test_a_rule_that_wins_in_validation_by_the_limit_says_so():
    contest = {"winner": "s_S", "scores": {"policy": -1338, "s_S": -2153}}
    contest["shortfalls"] = {"policy": 0.04, "s_S": 0}
    said = rule_won({"validation": contest}, RunFolder("run"))
    assert "because the policy missed the limit there by 0.040, and the rule did not" in said


def test_settings_may_be_words_as_on_the_command_line():
    assert isinstance(qppo.make_module("algo=ppo", "env=zero_mean"), qppo.PPO)
    for faulty in ("ppo", ["algo=ppo"]):
        with pytest.raises(qppo.InputError, match="key=value"):
            qppo.train(faulty)


def test_a_run_that_never_finds_a_success_says_so_and_is_not_just_level(cli):
    keys = {
        "env": "gym:tests.toys:Faulty-v0",
        "env.kwargs.fault": "ties",
        "env.kwargs.after": 10**9,
    }
    outcome = cli("train", *words(keys, algo="qppo", episodes=480, out="run"))
    assert "Verdict: exactly tied with the best baseline" in outcome.out
    assert re.search("The tail never moved.*learning failed. Try algo=auto", outcome.out)
    found = cli("evaluate", "run", TRUST).json["comparison"]
    assert (found["verdict"], found["interval"], found["tied"]) == ("level", [0, 0], True)


class Following(GaussianWalk):
    """Pays for an action near the observation."""

    def reset(self, episodes, generator, group_size=1):
        self.state = torch.randn(episodes, 1, generator=generator)
        return self.state

    def step(self, action):
        return qppo.Step(self.state, -(action - self.state).abs()[:, 0])


@pytest.mark.parametrize(("env", "failed"), [(Level(), True), (Following(), False)])
def test_a_policy_that_a_constant_action_matches_says_so(env, failed):
    advice = small_run("run", env=env, episodes=480).results["advice"]
    assert any("no better than a constant action" in line for line in advice) == failed
