"""Interrupted runs, on one process and on two."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import qppo_lightning as qppo
from qppo_lightning.cli import main
from qppo_lightning.io.files import read_json
from qppo_lightning.runs.folder import RunFolder
from tests.helpers import (
    ALGORITHMS,
    crashing_at,
    finish,
    small_run,
    wandb_records,
    without_time,
    words,
)
from tests.processes import Forked, paused
from tests.runs import ddp_program

LONG = {"episodes": 6_000, "checkpoint_seconds": 0, "algo": "qppo_gae"}


def assert_same_run(first, second):
    for name in ("metrics.csv", "policy.pt", "best_policy.pt"):
        assert (first.path / name).read_bytes() == (second.path / name).read_bytes(), name
    assert without_time(first.results) == without_time(second.results)


@pytest.mark.parametrize("algo", [*ALGORITHMS, "pathwise"])
def test_a_crash_between_a_row_and_its_checkpoint_changes_nothing(algo):
    extra = {"algo.batch_episodes": 72, "env.horizon": 6, "policy.final_std": None}
    settings = {"algo": algo, "env": "portfolio5", "alpha": 0.25, "checkpoint_seconds": 0}
    whole = small_run("whole", extra, **settings)
    with crashing_at(8):
        small_run("broken", extra, **settings)
    assert_same_run(qppo.resume("broken"), whole)


def test_sigkill_then_resume_is_bit_for_bit_and_the_same_wandb_run(cli):
    process = paused("train", *words({"wandb.mode": "offline"}, **LONG, out="killed"))
    second_writer = cli("resume", "killed")
    process.finish(signal.SIGKILL)
    assert second_writer.status == 2
    assert "in use by another process" in second_writer.err
    assert not Path("killed/results.json").exists()

    assert_same_run(qppo.resume("killed"), small_run("whole", **LONG))
    run_id = Path("killed/wandb_id.txt").read_text()
    logs = [path.name for path in Path("killed/wandb").glob("offline-run-*/*.wandb")]
    assert logs == [f"run-{run_id}.wandb"] * 2


def test_ctrl_c_finishes_the_step_and_saves():
    process = paused("train", *words(episodes=10**7, out="my run"))
    outcome = process.finish(signal.SIGINT, signal.SIGCONT)
    assert outcome.status == 130
    assert outcome.err.rstrip().endswith("qppo resume 'my run'")
    saved = int(max(Path("my run/checkpoints").glob("*.ckpt")).stem.removeprefix("episode_"))
    assert saved >= 8 * 256
    assert f"episode {saved:,}" in outcome.err


def two_ranks(function, *arguments):
    """Two processes with the variables that torchrun gives them."""
    shared = {
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
        "GROUP_RANK": "0",
        "MASTER_ADDR": "127.0.0.1",
    }
    shared.update(MASTER_PORT=str(find_free_network_port()), TORCHELASTIC_RUN_ID="test")
    ranks = [
        Forked(function, *arguments, **shared, RANK=rank, LOCAL_RANK=rank, OMP_NUM_THREADS=None)
        for rank in "01"
    ]
    for outcome in [rank.finish() for rank in ranks]:
        assert outcome.status == 0, outcome.err


@pytest.mark.usefixtures("_loopback")
def test_sigterm_under_ddp_then_resume_is_bit_for_bit():
    """The uninterrupted run has a launcher's processes, and the other starts its own."""
    process = paused("train", *words({"trainer.devices": 2}, **LONG, out="stopped"))
    children = process.handle.children()
    outcome = process.finish(signal.SIGTERM, signal.SIGCONT)
    assert outcome.status == 143
    assert "qppo resume stopped" in outcome.err
    assert "Traceback" not in outcome.err
    assert [child.is_running() for child in children] == [False]
    two_ranks(main, ["train", *words(**LONG, out="whole")])
    assert_same_run(qppo.resume("stopped"), qppo.resume("whole"))


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    outcome = finish(subprocess.Popen([*launcher, *meeting, *arguments], text=True, **pipes))
    assert outcome.status == 0, outcome.err
    return outcome


@pytest.fixture
def _loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


@pytest.mark.usefixtures("_loopback")
def test_ranks_draw_different_episodes_and_keep_identical_state():
    two_ranks(ddp_program.main)
    assert [Path(f"threads{rank}").read_text() for rank in (0, 1)] == ["3", "3"]
    entrants = read_json(Path("run/results.json"))["race"]["entrants"]
    assert [("error" in own, own["steps"] > 0) for own in entrants.values()] == [
        (True, False),
        (False, True),
        (False, True),
    ]
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert len(first) == 2 * len(ALGORITHMS) + 6
    for name in first:
        for rank in (first, second):
            rank[name]["state"]["_extra_state"].pop("buffer", None)  # each replays its own steps
        torch.testing.assert_close(first[name]["state"], second[name]["state"], rtol=0, atol=0)
        state = first[name]["state"]["_extra_state"]
        if name == "open-ended":
            assert state["validations"]["stalls"] == 1
        else:
            assert not first[name]["drawn"].equal(second[name]["drawn"])
            assert state["progress"][0] == 512


@pytest.mark.usefixtures("_loopback")
@pytest.mark.parametrize(
    ("algo", "episodes"),
    [("pathwise", 5_000), pytest.param("qppo", 20_000, marks=pytest.mark.slow)],
)
def test_torchrun_with_bf16_learns_into_one_folder_and_one_wandb_run(algo, episodes):
    extra = {
        "trainer.precision": "bf16-mixed",
        "wandb.mode": "offline",
        "evaluation.episodes": 4_000,
    }
    outcome = torchrun(
        "-m",
        "qppo_lightning",
        "train",
        *words(extra, algo=algo, env="inventory_uniform", episodes=episodes),
    )
    (folder,) = Path("runs").iterdir()
    assert outcome.out.count("Run folder") == len(wandb_records(folder)) == 1
    assert RunFolder(folder).read_metrics()["steps"][-1] == episodes * 50
    assert qppo.resume(folder).results["quantile"] > 108


def test_a_larger_budget_goes_on_and_a_smaller_one_is_refused(cli):
    run = small_run("run")
    rows = (run.path / "metrics.csv").read_text()
    assert qppo.resume("run").results == run.results
    assert cli("resume", "run", "episodes=10").status == 2
    assert cli("resume", "run", "alpha=0.5").status == 2
    assert cli("resume", "run", "episodes=2048").status == 0
    assert (run.path / "metrics.csv").read_text().startswith(rows)
    assert RunFolder("run").read_metrics()["episodes"].tolist() == list(range(256, 2049, 256))
