"""A run folder is data: opening one imports only what the user named or trusts."""

import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml

import qppo_lightning as qppo
from tests.helpers import small_run, words

HELPER = """
from pathlib import Path
Path("imported").touch()
from examples.extending import Gated
from examples.objectives import *
from qppo_lightning import CVaR, PPO as Learner
from tests.toys import Level as make
rule = lambda observation: [1.0]
"""
NAMES = {
    "env": "helper:make",
    "objective": "helper:CVaR",
    "baselines": "[helper:rule]",
    "policy.body": "helper:Gated",
}
TINY = {"env": "tests.toys:Level", "episodes": 32, "algo.epochs": 1}


@pytest.fixture(autouse=True)
def _helper(monkeypatch, tmp_path):
    Path("helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("helper", None)


def forget():
    sys.modules.pop("helper", None)
    Path("imported").unlink()


@pytest.fixture(scope="module")
def plain_run(tmp_path_factory):
    return small_run(tmp_path_factory.mktemp("trust") / "run", env="gym:CartPole-v1", episodes=32)


@pytest.mark.parametrize(
    "change",
    [
        {"env": {"name": "helper:make"}},
        {"env": {"name": "gym:helper:CartPole-v1"}},
        {"env": {"name": "os:mkdir", "kwargs": {"path": "imported"}}},
        {"env": {"name": "gym:qppo/ZeroMean-v0", "kwargs": {"name": "helper:make"}}},
        {"objective": "helper:CVaR"},
        {"baselines": ["helper:rule"]},
        {"base_rule": "helper:rule"},
    ],
)
@pytest.mark.usefixtures("blank_pages")
def test_no_command_runs_what_a_colleague_s_config_names(cli, plain_run, change):
    config = shutil.copytree(plain_run.path, Path("run")) / "config.yaml"
    config.write_text(yaml.dump({**yaml.safe_load(config.read_text()), **change}))
    for command in ("evaluate run", "resume run episodes=64", f"train config={config}"):
        outcome = cli(*command.split())
        assert (outcome.status, "trust_code=true" in outcome.err) == (2, True), outcome.err
    for command in ("rollout run episodes=1", "act run", "report run", "resume run"):
        cli(*command.split())
    qppo.load_policy("run")
    with pytest.raises(qppo.InputError, match="trust_code"):
        qppo.evaluate("run")
    assert not Path("imported").exists()


def test_naming_a_module_again_or_trusting_all_opens_the_run(cli):
    trained = cli("train", *words({**TINY, **NAMES}, out="run"))
    assert trained.status == 0, trained.err
    forget()
    assert cli("evaluate", "run").status == cli("resume", "run", "episodes=64").status == 2
    assert not Path("imported").exists()
    named, trusted = (
        cli("evaluate", "run", key).json for key in ("policy.body=helper:Gated", "trust_code=true")
    )
    assert named == trusted
    assert cli("resume", "run", "episodes=64", "env=helper:make").status == 0
    assert "cannot go on with" in cli("evaluate", "run", "env=helper:other", "trust_code=true").err


def test_a_program_may_reopen_the_run_that_it_trained():
    run = small_run("run", TINY, env="helper:make")
    assert qppo.evaluate("run")["mean"] == run.results["mean"]
    shutil.copytree("run", "copy")
    with pytest.raises(qppo.InputError, match="env=helper:make"):
        qppo.evaluate("copy")


@pytest.mark.parametrize("key", ["env", "objective"])
def test_a_checkpoint_is_data_too(key):
    small_run("run", env="zero_mean", episodes=32)
    content = torch.load(max(Path("run/checkpoints").glob("*.ckpt")))
    stored = content["hyper_parameters"]
    change = {"env": {"env": {"name": "helper:make"}}}.get(key) or {
        "task": {**stored["task"], "objective": "helper:CVaR"}
    }
    torch.save({**content, "hyper_parameters": {**stored, **change}}, "theirs.ckpt")
    with pytest.raises(qppo.InputError, match="trust_code"):
        qppo.QPPO.load_from_checkpoint("theirs.ckpt")
    assert not Path("imported").exists()
    if key == "objective":
        module = qppo.QPPO.load_from_checkpoint("theirs.ckpt", trust_code=True)
        assert isinstance(module.objective, qppo.CVaR)


def test_a_sweep_resumes_its_own_runs_but_not_one_that_was_altered(cli):
    Path("sweep.yaml").write_text("method: grid\nparameters: {seed: {values: [0, 1]}}")
    sweep = ("sweep", "sweep.yaml", "out=all", *words(TINY))
    assert cli(*sweep).status == 0
    first, second = sorted(Path("all").glob("*/results.json"))
    for results in (first, second):
        results.unlink()
    config = second.with_name("config.yaml")
    config.write_text(config.read_text().replace("tests.toys:Level", "helper:make"))
    assert "1 of 2 runs failed" in cli(*sweep).err
    assert (first.exists(), Path("imported").exists()) == (True, False)
