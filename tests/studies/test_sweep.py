import contextlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from types import ModuleType, SimpleNamespace

import psutil
import pytest
import wandb
import yaml
from wandb.wandb_agent import Agent

from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import parse_words
from qppo_lightning.studies import sweep as sweeping
from qppo_lightning.studies.pool import run_locally
from qppo_lightning.studies.sweep_file import agent_words, points, read_sweep
from tests.helpers import ROOT, SMALL, wandb_items, wandb_records, words
from tests.processes import Forked, endless_sweep

FILES = sorted((ROOT / "sweeps").glob("*.yaml"))


def write_sweep(parameters, **rest):
    Path("mine.yaml").write_text(
        yaml.safe_dump({"method": "grid", "parameters": parameters, **rest})
    )
    return Path("mine.yaml")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_file_describes_valid_runs(path):
    sweep = read_sweep(path)
    assert sweep == yaml.safe_load(path.read_text())  # as W&B's own loader reads it
    if sweep["method"] == "bayes":
        sweep["method"] = "random"
    configs = [repr(load_config(parse_words(agent_words(point)))) for point in points(sweep)]
    assert len(set(configs)) == len(configs) >= 5


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_file_fits_the_schema_of_wandb(path):
    config = pytest.importorskip("sweeps.config", reason="`make install` adds W&B's sweeps package")
    assert config.schema_violations_from_proposed_config(yaml.safe_load(path.read_text())) == []


def test_what_a_wandb_agent_runs_reaches_the_run(monkeypatch, tmp_path):
    """W&B's own agent builds the command and the environment; only its service is left out."""
    swept = {"algo": "qppo", "algo.lr": 1e-5, "policy.widths": [8, 4], "algo.antithetic": True}
    swept.update({"algo.max_grad_norm": None, **SMALL, "wandb.mode": "offline", "out": "run"})
    sweep, started = read_sweep(ROOT / "sweeps/alpha.yaml"), {}
    monkeypatch.setattr(
        os, "environ", {**os.environ, "WANDB_SWEEP_ID": "sweep1", "WANDB_DIR": str(tmp_path)}
    )
    monkeypatch.setattr(
        "wandb.wandb_agent.AgentProcess",
        lambda **options: started.update(options) or SimpleNamespace(),
    )
    agent = Agent(None, None, sweep_id="sweep1")
    agent._sweep_command = sweep["command"]
    arguments = {key: {"value": value} for key, value in swept.items()}
    agent._command_run({"run_id": "abc123", "program": sweep["program"], "args": arguments})

    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    subprocess.run(
        started["command"], env={**started["env"], "PATH": search}, check=True, capture_output=True
    )
    config = load_config({"config": "run/config.yaml"})
    assert (config.algo.lr, config.policy.widths) == (1e-5, [8, 4])
    assert (config.algo.antithetic, config.algo.max_grad_norm) == (True, None)
    run = next(record.run for record in wandb_records("run")[0] if record.HasField("run"))
    assert (run.run_id, run.sweep_id) == ("abc123", "sweep1")
    assert wandb_items(run.config.update)["algo.lr"] == 1e-5


def test_with_an_account_the_sweep_is_created_and_an_agent_starts(cli, monkeypatch):
    created, commands = [], []
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setattr(sweeping, "has_wandb_key", lambda: True)
    monkeypatch.setattr(wandb, "sweep", lambda sweep, *_: created.append(sweep) or "s1")
    done = subprocess.CompletedProcess([], 0)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command) or done)
    outcome = cli(
        "sweep", ROOT / "sweeps/alpha.yaml", "online=auto", "wandb.entity=team", "algo=ppo"
    )
    assert "wandb agent team/qppo-lightning/s1" in outcome.err
    assert commands[0][-2:] == ["agent", "team/qppo-lightning/s1"]
    assert created[0]["command"][-1] == "algo=ppo"
    assert "algo" not in created[0]["parameters"]


def test_a_local_sweep_survives_failures_and_skips_what_is_finished(cli):
    path = write_sweep(
        {"env.horizon": {"values": [5, -1]}, "env": {"values": ["zero_mean", "gym:None-v0"]}}
    )
    command = [
        "sweep",
        path,
        "out=all",
        "jobs=2",
        *(w for w in words() if not w.startswith("env=")),
    ]
    outcome = cli(*command)
    assert outcome.status == 1
    for named in ("3 of 4 runs failed", "env.horizon must be", "gym:None-v0 cannot be made"):
        assert named in outcome.err
    (results,) = Path("all").glob("*/results.json")
    written = results.stat().st_mtime_ns

    write_sweep({"env.horizon": {"value": 5}, "env": {"value": "zero_mean"}})
    outcome = cli(*command)
    assert (outcome.status, "skipping 1 finished" in outcome.err) == (0, True)
    assert results.stat().st_mtime_ns == written
    shutil.move(results, "before.json")
    assert cli(*command).status == 0  # an unfinished run is resumed
    assert results.read_text() == Path("before.json").read_text()


def test_random_sweeps_repeat_and_follow_their_distributions():
    spec = {
        "a": {"distribution": "log_uniform_values", "min": 1e-4, "max": 1.0},
        "b": {"min": 1, "max": 3},
    }
    sweep = read_sweep(write_sweep({"x": {"parameters": spec}}, method="random", run_cap=1000))
    drawn = points(sweep)
    assert drawn[:5] == points(sweep, 5)
    assert sum(point["x.a"] < 1e-2 for point in drawn) == pytest.approx(500, abs=50)
    assert {point["x.b"] for point in drawn} == {1, 2, 3}


@pytest.mark.parametrize(
    ("parameters", "rest", "cause"),
    [
        ({"seed": {"values": [1]}}, {"method": "bayes"}, "needs W&B"),
        ({"seed": {"values": [1]}}, {"method": "random"}, "run_cap"),
        ({"seed": [1, 2]}, {}, "needs `value:`"),
        ({"alpha": {"min": 0.1, "max": 0.2}}, {}, "In a grid"),
        ({"sed": {"values": [1, 2]}}, {}, "Did you mean seed"),
        ({"seed": {"min": 0, "max": 10**12}}, {}, "more than 10,000 runs"),
        ({}, {}, "no parameters"),
    ],
)
def test_unusable_sweeps_exit_2(cli, parameters, rest, cause):
    outcome = cli("sweep", write_sweep(parameters, **rest))
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err


def test_a_sweep_finds_a_folder_under_the_name_that_format_version_1_gave_it(cli):
    fixture = ROOT / "tests/fixtures/format_1/simulated"
    shutil.copytree(fixture, "out/qppo_gae-inventory_uniform-alpha0.1-seed0-cfc9fa50")
    sweep = write_sweep({"seed": {"values": [0]}})
    outcome = cli("sweep", sweep, "out=out", f"config={fixture / 'config.yaml'}")
    assert (outcome.status, "skipping 1 finished" in outcome.err) == (0, True)


def test_the_runs_end_with_a_parent_that_is_killed():
    parent = Forked(endless_sweep)
    parent.wait_until(lambda: any(child.children() for child in parent.handle.children()))
    (run,) = [run for child in parent.handle.children() for run in child.children()]
    parent.finish(signal.SIGKILL)
    deadline = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        while run.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.05)
        run.kill()
    assert time.monotonic() < deadline


def test_a_run_does_not_repeat_the_script_that_started_it(monkeypatch):
    script = ModuleType("__main__")
    script.__file__ = str(Path("script.py").resolve())
    Path(script.__file__).write_text("raise SystemExit(9)")
    monkeypatch.setitem(sys.modules, "__main__", script)
    (run,) = run_locally([words()], Path("all"))
    assert (run / "results.json").exists()
    assert sys.modules["__main__"] is script
