"""Many runs on this machine's cores. Finished ones are skipped and unfinished ones resumed.

Each run has a process of its own. The standard library's pools can neither ask a worker to save
and stop, nor outlive one that is killed.
"""

import contextlib
import functools
import multiprocessing
import os
import shlex
import sys
import threading
import types
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from multiprocessing import connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import psutil

from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import flatten, parse_words
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import note_own_run
from qppo_lightning.errors import InputError, RunError, RunInterrupted
from qppo_lightning.io.files import read_json
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.io.text import safe_name
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import fingerprint, learning_settings, run_name
from qppo_lightning.runs.process import exit_status_of, keep_freed_memory
from qppo_lightning.runs.ranks import wants_gpu
from qppo_lightning.runs.stored import stored_config
from qppo_lightning.runs.summary import print_run, rests_on_one_episode
from qppo_lightning.tracking.account import ONE_RUN_VARIABLES

_PRELOADED = ["qppo_lightning.studies.preload"]
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"


@dataclass
class _Planned:
    words: list[str]
    folder: RunFolder
    settings: dict[str, Any]
    """Resolved and flat."""
    gpus: Any
    """The `trainer.devices` that it takes as GPUs, if any."""
    slot: int = 0
    """Its place among the runs that go at the same time."""

    @property
    def log(self) -> Path:
        return self.folder.path.parent / "logs" / f"{self.folder.path.name}.log"

    def start(self) -> BaseProcess:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.write_bytes(b"")
        # Forking from a server that has the libraries loaded saves seconds on every run.
        context: Any = multiprocessing.get_context(
            "forkserver" if sys.platform == "linux" else "spawn"
        )
        if sys.platform == "linux":
            context.set_forkserver_preload(_PRELOADED)
        process: BaseProcess = context.Process(target=self._run)
        script = sys.modules["__main__"]
        if not any("__main__" in word for word in self.words):  # or the process would run it again
            sys.modules["__main__"] = types.ModuleType("__main__")
        try:
            process.start()
        finally:
            sys.modules["__main__"] = script
        return process

    def _run(self) -> None:
        threading.Thread(target=_exit_with_parent, daemon=True).start()
        from qppo_lightning.runs import api  # only the runs need torch

        _take_own_gpus(self.slot, self.gpus)

        with self.log.open("ab") as file:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(file.fileno(), stream.fileno())
        keep_freed_memory()
        for name in (*ONE_RUN_VARIABLES, "WANDB_SERVICE"):
            os.environ.pop(name, None)
        begin = functools.partial(api.train, parse_words(self.words), out=self.folder.path)
        if self.folder.config.exists():
            note_own_run(self.folder.path, self.settings)  # as the sweep names it
            begin = functools.partial(api.resume, self.folder.path)
        sys.exit(exit_status_of(lambda: print_run(begin())))


def _exit_with_parent() -> None:
    """A run whose parent was killed must not go on, and hold its folder against a rerun."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _take_own_gpus(slot: int, devices: Any) -> None:
    """Rotate the visible GPUs, so that each slot begins at others. A list of GPUs is obeyed."""
    import torch

    if isinstance(devices, int) and devices > 0 and (count := torch.cuda.device_count()) > 1:
        listed = os.environ.get(_VISIBLE_GPUS)
        gpus = listed.split(",")[:count] if listed else list(map(str, range(count)))
        first = slot * devices % count
        os.environ[_VISIBLE_GPUS] = ",".join(gpus[first:] + gpus[:first])


def run_locally(
    runs: list[list[str]], out: Path, jobs: int | None = None, what: str = "sweep"
) -> list[Path]:
    """Train each list of `key=value` words, in a folder named after its resolved settings."""
    planned: dict[Path, _Planned] = {}
    failures: list[str] = []
    for words in runs:
        try:
            config = load_config(parse_words(words))
            path = out / _folder_name(config)
            on_gpu = wants_gpu(config.trainer, config.policy.body)
            gpus = config.trainer.get("devices", 1) if on_gpu else 0
            planned[path] = _Planned(words, RunFolder(path), flatten(config.to_dict()), gpus)
        except InputError as error:
            if len(failures) + 1 == len(runs):
                raise
            failures.append(f"{shlex.join(words)}: {error}")
    for name, path in _renamed(out, planned):
        planned[name].folder = RunFolder(path)
    total = len(planned) + len(failures)
    waiting = [run for run in planned.values() if not run.folder.results.exists()]
    jobs = jobs or min([_cores(), *(_fitting_on_gpus(run.gpus) for run in waiting if run.gpus)])
    _say(f"{total} runs; skipping {len(planned) - len(waiting)} finished ones; {jobs} at a time.")
    running: dict[BaseProcess, _Planned] = {}
    try:
        with long_step(f"Training the {what}'s runs") as report:
            while waiting or running:
                while waiting and len(running) < jobs:
                    run = waiting.pop(0)
                    run.slot = min(set(range(jobs)) - {other.slot for other in running.values()})
                    running[run.start()] = run
                report(f"{len(running)} going, {len(waiting)} waiting")
                connection.wait([process.sentinel for process in running])
                for process in [process for process in running if not process.is_alive()]:
                    run = running.pop(process)
                    failures += _finish(run, process.exitcode, len(waiting) + len(running))
    except KeyboardInterrupt as error:
        message = f"The {what} stopped. The same command goes on with it."
        raise RunInterrupted(message, *(error.args or (2,))) from None
    finally:
        for process in running:
            process.terminate()  # each saves a checkpoint
        for process in running:
            process.join()
    if what == "sweep":
        print(f"Compare the runs with: qppo report {shlex.quote(str(out))}")
    if failures:
        raise RunError("\n  ".join([f"{len(failures)} of {total} runs failed:", *failures]))
    return [run.folder.path for run in planned.values()]


def _finish(run: _Planned, status: int | None, left: int) -> list[str]:
    name = run.folder.path.name
    if status == 0:
        results = read_json(run.folder.results)
        headline = f"{results['objective']} {results['objective_value']:.4g}"
        verdict = "tied" if results["comparison"].get("tied") else results["comparison"]["verdict"]
        verdict = "no verdict" if rests_on_one_episode(results) else verdict
        _say(f"done    {name}: {headline}, {verdict} ({left} to go)")
        return []
    _say(f"failed  {name} ({left} to go)")
    last = run.log.read_text(errors="replace").strip().rpartition("\n")[2]
    return [f"{name} ({shlex.join(run.words)}): {last or f'status {status}'} See {run.log}"]


def _folder_name(config: RunConfig) -> str:
    return f"{safe_name(run_name(config))}-{fingerprint(learning_settings(config.to_dict()))}"


def _renamed(out: Path, planned: Collection[Path]) -> Iterator[tuple[Path, Path]]:
    """Each planned folder whose run an earlier release stored under another name, and that one."""
    for config in out.glob("*/config.yaml"):
        if (path := config.parent) not in planned:
            with contextlib.suppress(InputError):
                name = out / _folder_name(stored_config(RunFolder(path)))
                if name in planned and not name.exists():
                    yield name, path


def _fitting_on_gpus(devices: Any) -> int:
    """How many such runs have GPUs to themselves. With too few GPUs, they take the CPU."""
    import torch

    gpus = torch.cuda.device_count()
    if isinstance(devices, int) and devices > 0:
        return gpus // devices or sys.maxsize
    return 1 if gpus else sys.maxsize


def _cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
