"""Runs a sweep file: on this machine's cores, or through W&B."""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import sys
import sysconfig
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import guess_types, parse_words
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError, RunError, RunInterrupted
from qppo_lightning.experiments.sweep_file import agent_words, fixed_words, points, read_sweep
from qppo_lightning.tracking.folder import RunFolder, safe_name
from qppo_lightning.tracking.identity import (
    DEFAULT_PROJECT,
    fingerprint,
    has_wandb_key,
    learning_settings,
    run_name,
)

_POLL_SECONDS = 0.2


def run_sweep(path: Path, settings: dict[str, Any]) -> None:
    settings, sweep = dict(settings), read_sweep(path)
    out = Path(settings.pop("out", Path("runs", safe_name(path.stem))))
    jobs, count = (_positive(settings.pop(key, None), key) for key in ("jobs", "count"))
    online = settings.pop("online", False)
    if online == "auto":
        online = os.environ.get("WANDB_MODE", "online") == "online" and has_wandb_key()
    # A key from the command line takes the place of a swept parameter.
    sweep["parameters"] = {k: v for k, v in sweep["parameters"].items() if k not in settings}
    extra = agent_words(settings)
    if convert(online, bool, "online"):
        _run_online(sweep, extra, count)
        return
    where = [f"wandb.{key}={sweep[key]}" for key in ("project", "entity") if key in sweep]
    shared = [*where, *fixed_words(sweep)]
    run_locally([[*shared, *agent_words(p), *extra] for p in points(sweep, count)], out, jobs)


@dataclass
class _Planned:
    words: list[str]
    folder: RunFolder

    @property
    def log(self) -> Path:
        return self.folder.path.parent / "logs" / f"{self.folder.path.name}.log"

    def start(self) -> subprocess.Popen[bytes]:
        words = ["train", *self.words, f"out={self.folder.path}"]
        if self.folder.config.exists():
            words = ["resume", str(self.folder.path)]
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("wb") as log:
            command = [sys.executable, "-m", "qppo_lightning", *words]
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def run_locally(runs: list[list[str]], out: Path, jobs: int | None = None) -> None:
    """Train each list of `key=value` words, in a folder named after its resolved settings."""
    planned: dict[Path, _Planned] = {}
    failures: list[str] = []
    for words in runs:
        try:
            path = out / _folder_name(load_config(parse_words(words)))
            planned[path] = _Planned(words, RunFolder(path))
        except InputError as error:
            if len(failures) + 1 == len(runs):
                raise
            failures.append(f"{shlex.join(words)}: {error}")
    total = len(planned) + len(failures)
    waiting = [run for run in planned.values() if not run.folder.results.exists()]
    jobs = jobs or _cores()
    _say(f"{total} runs; skipping {len(planned) - len(waiting)} finished ones; {jobs} at a time.")
    running: dict[subprocess.Popen[bytes], _Planned] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                run = waiting.pop(0)
                running[run.start()] = run
            time.sleep(_POLL_SECONDS)
            for process in [process for process in running if process.poll() is not None]:
                failures += _finish(
                    running.pop(process), process.returncode, len(waiting) + len(running)
                )
    except KeyboardInterrupt as error:
        message = "The sweep stopped. The same command goes on with it."
        raise RunInterrupted(message, *(error.args or (2,))) from None
    finally:
        for process in running:
            process.terminate()  # each saves a checkpoint
        for process in running:
            process.wait()
    print(f"Compare the runs with: qppo report {shlex.quote(str(out))}")
    if failures:
        raise RunError("\n  ".join([f"{len(failures)} of {total} runs failed:", *failures]))


def _finish(run: _Planned, status: int, left: int) -> list[str]:
    name = run.folder.path.name
    if status == 0:
        quantile = json.loads(run.folder.results.read_bytes())["quantile"]
        _say(f"done    {name}: quantile {quantile:.4g} ({left} to go)")
        return []
    _say(f"failed  {name} ({left} to go)")
    last = run.log.read_text(errors="replace").strip().rpartition("\n")[2]
    return [f"{name} ({shlex.join(run.words)}): {last or f'status {status}'} See {run.log}"]


def _folder_name(config: RunConfig) -> str:
    return f"{safe_name(run_name(config))}-{fingerprint(learning_settings(config.to_dict()))}"


def _run_online(sweep: dict[str, Any], extra: list[str], count: int | None) -> None:
    import wandb

    if not has_wandb_key():
        raise InputError(
            "An online sweep needs a W&B account. Run `wandb login`, or set online=false."
        )
    given = guess_types(parse_words(extra), "sweep")
    project = str(given.get("wandb.project") or sweep.get("project") or DEFAULT_PROJECT)
    entity = given.get("wandb.entity") or sweep.get("entity")
    command = sweep.get("command") or ["qppo", "train", "${args_no_hyphens}"]
    try:
        name = wandb.sweep(
            {**sweep, "command": [*command, *extra], "project": project}, entity, project
        )
        path = f"{entity or wandb.Api().default_entity}/{project}/{name}"
    except wandb.Error as error:
        raise RunError(f"W&B could not create the sweep: {error}") from None
    _say(f"More machines join with: wandb agent {shlex.quote(path)}")
    # The agent looks for `qppo` on the PATH, where an inactive virtual environment is not.
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    limit = ["--count", str(count)] if count else []
    agent = [sys.executable, "-m", "wandb", "agent", *limit, path]
    if status := subprocess.run(agent, env={**os.environ, "PATH": search}, check=False).returncode:
        raise RunError(f"The W&B agent ended with status {status}.")


def _positive(value: Any, key: str) -> int | None:
    number = convert(value, int | None, key)
    if number is not None and number < 1:
        raise InputError(f"{key} must be at least 1, not {number}.")
    return number


def _cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
