"""W&B's online path, against a stand-in server on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import wandb

import qppo_lightning as qppo
from qppo_lightning.tracking import wandb_log
from tests.helpers import EXAMPLE_FILES, SMALL, small_run, words
from tests.wandb_server import KEY, MISSING_PROJECT, StandIn

pytestmark = pytest.mark.filterwarnings("error:W&B failed")
ONLINE = {"wandb.mode": "online"}


@pytest.fixture
def server(monkeypatch):
    before, stand_in = dict(os.environ), StandIn()
    wandb.teardown()
    os.environ.update(WANDB_BASE_URL=stand_in.url, WANDB_API_KEY=KEY, WANDB_MODE="online")
    os.environ.update(
        WANDB__DISABLE_STATS="true", WANDB__DISABLE_META="true", WANDB_DISABLE_GIT="true"
    )
    monkeypatch.setattr(wandb_log, "_UPLOAD_SECONDS", 20)
    yield stand_in
    wandb.teardown()
    os.environ.clear()
    os.environ.update(before)
    stand_in.shutdown()
    stand_in.server_close()


def curve(rows):
    return [row["episodes"] for row in rows if "train/mean" in row]


def job(name, **values):
    return {
        "type": "run",
        "run_id": name,
        "program": "",
        "args": {k: {"value": v} for k, v in values.items()},
    }


def test_a_resumed_run_goes_on_in_the_project_in_which_it_began(server, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "first")
    small_run("run", ONLINE)
    monkeypatch.delenv("WANDB_PROJECT")
    qppo.resume("run", episodes=1280)
    ((project, name),) = server.runs
    assert (project, name) == ("first", Path("run/wandb_id.txt").read_text())
    assert curve(server.history[project, name]) == [256, 512, 768, 1024, 1280]


@pytest.mark.parametrize("fault", ["API key", "no such project", "cannot be reached"])
def test_a_bad_key_a_missing_project_and_a_dead_network_are_told_apart(
    server, dead_address, monkeypatch, fault
):
    server.accepts_key = fault != "API key"
    if fault == "cannot be reached":
        os.environ["WANDB_BASE_URL"] = dead_address
        monkeypatch.setattr(wandb_log, "_START_SECONDS", 1)
    with pytest.warns(qppo.QppoWarning, match=f"^W&B [^(]*{fault}.*logs offline"):
        run = small_run("run", {**ONLINE, "wandb.project": MISSING_PROJECT})
    assert list(run.path.glob("wandb/offline-run-*"))


def test_an_agent_s_function_logs_to_its_own_run_with_the_sweep_s_values(server):
    server.jobs, runs = [job("swept", alpha=0.3, policy={"widths": [8, 8]}, unrelated=1)], []

    def train():
        with wandb.init():
            runs.append(qppo.train(SMALL, ONLINE, alpha=0.2, out="run"))

    wandb.agent(
        wandb.sweep({"method": "grid", "parameters": {"alpha": {"values": [0.3]}}}, project="p"),
        train,
        project="p",
        count=1,
    )
    assert (runs[0].config.alpha, runs[0].config.policy.widths) == (0.3, [8, 8])
    assert list(server.runs) == [("p", "swept")]
    assert curve(server.history["p", "swept"])[-1] == 1024
    assert not list(Path("run").glob("wandb/*run-*"))


def test_a_hosted_sweep_whose_runs_fail_says_so(server, cli):
    server.jobs = [job("bad", alpha=7)]
    Path("sweep.yaml").write_text("method: grid\nparameters: {alpha: {values: [7]}}")
    outcome = cli("sweep", "sweep.yaml", "online=true", "count=1", *words())
    assert (outcome.status, "1 of 1 runs failed" in outcome.err) == (1, True)
    assert "env=zero_mean" in server.sweeps[0]["config"]


def test_a_hosted_sweep_goes_to_the_entity_and_project_of_the_environment(server, cli):
    os.environ.update(WANDB_ENTITY="others", WANDB_PROJECT="tails")
    Path("sweep.yaml").write_text("method: grid\nparameters: {alpha: {values: [7]}}")
    assert "wandb agent others/tails/s1" in cli("sweep", "sweep.yaml", "online=true").err


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_a_run_on_a_user_s_file_tells_wandb_nothing_unless_asked(server, cli):
    keys = {**SMALL, "env": "portfolio_history", "env.file": EXAMPLE_FILES["allocation"]}
    del keys["wandb.mode"]
    given = [f"{key}={value}" for key, value in {**keys, "episodes": 8}.items()]
    assert "offline, since the run shows your data" in cli("train", *given, "out=run").err
    assert cli("rollout", "run", "worst=1", "episodes=2").status == 0
    Path("sweep.yaml").write_text("method: grid\nparameters: {seed: {values: [0]}}")
    assert cli("sweep", "sweep.yaml", "online=auto", *given).status == 0
    assert not server.asked
    assert cli("train", *given, "wandb.mode=online").status == 0
    assert cli("train", *given[1:-1]).status == 0
    assert len(server.runs) == 2


def test_the_parts_of_an_offline_run_sync_into_one_whole_run(server, cli):
    small_run("run", {"wandb.mode": "offline"})
    results = qppo.resume("run", episodes=1280).results
    command = cli("rollout", "run", "worst=1", "episodes=2").err.split("then ")[-1].split()
    subprocess.run([sys.executable, "-m", *command], check=True, timeout=120)
    (run,) = server.runs
    assert curve(server.history[run]) == [256, 512, 768, 1024, 1280]
    assert [row["_step"] for row in server.history[run]] == list(range(len(server.history[run])))
    assert server.summaries[run]["results/mean"] == results["mean"]


def test_the_dashboard_is_saved(server, cli):
    outcome = cli("dashboard", "wandb.project=tails")
    assert outcome.status == 0, outcome.err
    assert [line.split(":")[0] for line in outcome.out.splitlines()] == ["Workspace", "Report"]
    assert ["results/limit/value" in json.dumps(view["spec"]) for view in server.views] == [
        True,
        True,
    ]
