"""`init=RUN`."""

import shutil
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_identity
from qppo_lightning.runs.stored import stored_config
from tests.helpers import EXAMPLE_FILES, crashing_at, small_run, without_time, words

LEVEL = {"env": "tests.toys:Level", "episodes": 160, "algo.epochs": 1}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    network = {"policy.widths": [5], "policy.activation": "tanh", "episodes": 1024}
    return small_run(tmp_path_factory.mktemp("init") / "first", {**LEVEL, **network}).path


@pytest.mark.parametrize("algo", ["qppo_gae", "qppo", "pathwise"])
def test_any_algorithm_objective_and_alpha_starts_from_the_delivered_policy(first, algo):
    env = type("Smooth", (qppo.make_module(LEVEL).simulator.__class__,), {"differentiable": True})
    module = qppo.make_module(algo=algo, env=env, objective="cvar", alpha=0.3, init=first)
    torch.testing.assert_close(
        module.policy.network.state_dict(), qppo.load_policy(first).network.state_dict()
    )
    assert module.policy.predict([0.5]) == qppo.load_policy(first).predict([0.5])
    assert module.policy.head.log_std.exp().item() == pytest.approx(0.5)


def test_the_initial_policy_is_delivered_if_training_spoils_it(first, capsys):
    class Spoil(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            module.policy.network.output.bias.data.fill_(5)

    run = small_run("run", LEVEL, init=first, callbacks=Spoil())
    assert run.results["delivered_episodes"] == 0
    assert qppo.load_policy("run").predict([0]) == qppo.load_policy(first).predict([0])


def test_the_run_folder_keeps_its_own_copy(first):
    source = shutil.copytree(first, Path("source"))
    settings = {"algo": "qppo_gae", "init": source, "checkpoint_seconds": 0}
    whole = small_run("whole", LEVEL, **settings)
    with crashing_at(0):  # before any checkpoint
        small_run("broken", LEVEL, **settings)
    group = run_identity(whole.config)["group"]
    shutil.rmtree(source)
    again = qppo.train(config="whole/config.yaml", out="again")
    for run in (qppo.resume("broken"), again):
        assert without_time(run.results) == without_time(whole.results)
    assert run_identity(stored_config(RunFolder("whole")))["group"] == group


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"init": "nowhere"}, "must be a finished run's folder"),
        ({"init": "."}, "must be a finished run's folder"),
        ({"init": EXAMPLE_FILES["allocation"]}, "prices.csv"),
        ({"policy.widths": "[9]"}, "has policy.widths=[5]"),
        ({"env": "zero_mean"}, "another kind of environment"),
    ],
)
def test_an_initial_policy_that_cannot_serve_is_refused(cli, first, keys, message):
    outcome = cli("train", *words({**LEVEL, "init": first, **keys}, out="run"))
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not Path("run").exists()


def test_a_backtest_refuses_a_policy_that_may_know_the_future(first):
    with pytest.raises(qppo.InputError, match="seen a fold's future"):
        qppo.backtest({"env.file": EXAMPLE_FILES["allocation"]}, env="allocation", init=first)
