import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
import wandb

import qppo_lightning as qppo
from qppo_lightning.io.files import read_tensors
from tests.helpers import small_run, without_time, words
from tests.processes import paused

FAULTY = "gym:tests.toys:Faulty-v0"


@pytest.fixture
def copied_run(portfolio_run):
    return shutil.copytree(portfolio_run.path, Path("run"), ignore=shutil.ignore_patterns("wandb"))


def newest_checkpoint(folder):
    return max(Path(folder).glob("checkpoints/*.ckpt"))


@pytest.mark.parametrize("damage", ["truncated", "one bit"])
def test_a_damaged_checkpoint_falls_back_and_says_so(cli, copied_run, portfolio_run, damage):
    (copied_run / "results.json").unlink()
    newest = newest_checkpoint(copied_run)
    content = bytearray(newest.read_bytes())
    weights = read_tensors(newest)["state_dict"]["policy.network.output.weight"]
    content[content.index(weights.numpy().tobytes())] ^= 1
    newest.write_bytes(content[:1000] if damage == "truncated" else content)
    outcome = cli("resume", copied_run, "wandb.mode=disabled")
    assert f"{newest.name} is damaged. Falling back" in outcome.err
    assert without_time(qppo.resume(copied_run).results) == without_time(portfolio_run.results)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_fails_in_mid_run_keeps_what_was_saved(cli, monkeypatch, number):
    fsync = os.fsync

    def failing(descriptor):
        if len(list(Path("run").glob("checkpoints/*.ckpt"))) == 2:
            raise OSError(number, os.strerror(number))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        outcome = cli("train", *words(out="run", checkpoint_seconds=0))
    assert outcome.status == 1
    assert os.strerror(number) in outcome.err
    assert "qppo resume run" in outcome.err
    assert not list(Path("run").rglob("*.partial"))
    assert without_time(qppo.resume("run").results) == without_time(small_run("whole").results)


def test_a_full_disk_is_all_that_is_said_though_wandb_meets_it_first(cli, monkeypatch):
    def full(*_, **__):
        monkeypatch.setattr(os, "fsync", full)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(wandb, "init", full)
    outcome = cli("train", *words({"wandb.mode": "offline"}, out="run"))
    assert (outcome.status, len(outcome.err.splitlines())) == (1, 1)


def test_a_folder_that_cannot_be_made_is_refused(cli):
    Path("file").touch()
    outcome = cli("train", *words(out="file/run"))
    assert (outcome.status, "cannot be written" in outcome.err) == (2, True)


@pytest.mark.parametrize("where", ["init", "log"])
def test_wandb_failing_leaves_local_results_whole(cli, monkeypatch, where):
    calls, log = [], wandb.Run.log

    def failing(*args, **kwargs):
        calls.append(args)
        if where == "init" or len(calls) > 1:
            raise ConnectionError("service gone")
        log(*args, **kwargs)

    monkeypatch.setattr(wandb if where == "init" else wandb.Run, where, failing)
    outcome = cli("train", *words({"wandb.mode": "offline"}, out="run"))
    assert (outcome.status, outcome.err.count("W&B failed (service gone)")) == (0, 1)
    whole = small_run("whole")
    assert Path("run/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()
    assert without_time(qppo.resume("run").results) == without_time(whole.results)


def test_the_death_of_wandb_s_service_does_not_stop_a_run():
    process = paused("train", *words({"wandb.mode": "offline"}, episodes=10_000, out="run"))
    (service,) = process.handle.children()
    service.kill()
    outcome = process.finish(signal.SIGCONT)
    assert (outcome.status, outcome.err.count("W&B failed")) == (0, 1)
    assert "Traceback" not in outcome.err
    assert qppo.resume("run").results["train_episodes"] == 10_000


@pytest.mark.parametrize("fault", ["reward", "observation"])
def test_a_nan_from_the_environment_stops_the_run_and_is_named(cli, fault):
    outcome = cli(
        "train", *words({"env.kwargs.fault": fault}, env=FAULTY, out="run", checkpoint_seconds=0)
    )
    assert outcome.status == 1
    assert f"NaN or infinite {fault}" in outcome.err
    state = read_tensors(newest_checkpoint("run"))["state_dict"]
    assert state.pop("_extra_state")["progress"][0] > 0
    assert all(value.isfinite().all() for value in state.values())


def test_an_overflow_in_a_simulator_is_named(cli):
    market = {"env.drift": "[1e9]", "env.covariance": "[[1]]"}
    outcome = cli("train", *words(market, env="portfolio5"))
    assert (outcome.status, "NaN or infinite reward at step" in outcome.err) == (1, True)


def test_a_nan_loss_stops_the_run_before_it_is_saved(cli, monkeypatch):
    optimize = qppo.PPO.optimize
    monkeypatch.setattr(
        qppo.PPO,
        "optimize",
        lambda m, loss: optimize(m, loss * (torch.nan if m.progress.iterations else 1)),
    )
    outcome = cli("train", *words(algo="ppo", out="run", checkpoint_seconds=0))
    assert (outcome.status, "loss" in outcome.err) == (1, True)
    assert newest_checkpoint("run").stem.endswith("0256")


@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
def test_equal_returns_warn_once_and_training_goes_on(cli, algo):
    outcome = cli(
        "train", *words({"env.kwargs.fault": "ties"}, algo=algo, env=FAULTY, episodes=200)
    )
    assert (outcome.status, outcome.err.count("carry no signal")) == (0, 1)


@pytest.mark.parametrize(
    ("command", "name"),
    [("evaluate", "policy.pt"), ("resume", "checkpoint"), ("evaluate", "config.yaml")],
)
def test_a_newer_format_is_refused(cli, copied_run, command, name):
    path = newest_checkpoint(copied_run) if name == "checkpoint" else copied_run / name
    if name == "config.yaml":
        path.write_text(
            path.read_text().replace("format_version: 10", "format_version: 99\nnew_key: 1")
        )
    else:
        torch.save({"format_version": 99}, path)
    outcome = cli(command, copied_run)
    assert (outcome.status, "format version 99" in outcome.err) == (2, True)


class Payload:
    def __reduce__(self):
        return os.mkdir, ("executed",)


def test_pickled_code_in_a_run_folder_is_not_executed(cli, copied_run):
    for path in [copied_run / "policy.pt", *copied_run.glob("checkpoints/*")]:
        torch.save({"format_version": 1, "state": Payload()}, path)
    assert [cli(command, copied_run).status for command in ("evaluate", "resume", "export")] == [
        2
    ] * 3
    assert not Path("executed").exists()


@pytest.mark.parametrize(
    "setting",
    [
        "env: gym:run.theirs:X-v0",
        "objective: run.theirs:X",
        "env: run.theirs:X",
        "baselines: [run.theirs:x]",
    ],
)
def test_a_module_in_a_run_folder_is_not_imported(cli, copied_run, setting):
    (copied_run / "theirs.py").write_text("import os; os.mkdir('executed')")
    (copied_run / "config.yaml").write_text(setting)
    for words_ in (
        ["evaluate", "run"],
        ["resume", "run"],
        ["act", "run"],
        ["train", "config=run/config.yaml"],
    ):
        outcome = cli(*words_)
        assert (outcome.status, "never executed" in outcome.err) == (2, True), outcome.err
    assert not Path("executed").exists()
