"""Single measurements. Each runs in a fresh process, so that its peak memory is its own."""

import gc
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import lightning
import torch

import qppo_lightning as qppo
from benchmarks.race import Stopwatch
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.runs import api
from qppo_lightning.runs.process import keep_freed_memory, quiet_libraries

Measured = dict[str, Any]


def measure(probe: Callable[..., Measured], *arguments: Any, threads: int = 1) -> Measured:
    print(f"{probe.__name__}{arguments}"[:100], file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, probe, arguments, threads).result()


def _run(probe: Callable[..., Measured], arguments: tuple[Any, ...], threads: int) -> Measured:
    if hasattr(os, "sched_setaffinity"):  # JAX would take every core
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-threads:])
    keep_freed_memory()
    gc.freeze()  # like the line above, as the commands do
    torch.set_num_threads(threads)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports a second's worth of modules
    before = _peak_megabytes()
    with quiet_libraries():
        measured = probe(*arguments)
    return {**measured, "megabytes": _peak_megabytes(), "added": _peak_megabytes() - before}


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def peer(library: str, watch: Stopwatch, seed: int, epochs: int, lr: float) -> Measured:
    if library == "rejax":
        from benchmarks.peer_jax import train_rejax as train
    else:
        from benchmarks.peer import train_sb3 as train
    train(watch, seed, epochs, lr)
    return vars(watch)


class _Timed(lightning.Callback):
    """The time of the first `untimed` batches counts as compiling, and their steps do not count."""

    def __init__(self, watch: Stopwatch, untimed: int) -> None:
        self.watch, self.untimed = watch, untimed
        self.started, self.skipped_steps = time.perf_counter(), 0

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        steps, watch = module.progress.env_steps, self.watch
        if module.progress.iterations <= self.untimed:
            watch.compiling, self.skipped_steps = time.perf_counter() - self.started, steps
            watch.start()
        else:
            actor = greedy_actor(module.policy)
            trainer.should_stop |= watch.lap(steps - self.skipped_steps, actor)


def fit_quietly(module: Any, *callbacks: lightning.Callback, **options: Any) -> None:
    """Training alone, under a bare Trainer."""
    module.log_batches = False
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with quiet_libraries():
        lightning.Trainer(
            accelerator="cpu", max_epochs=1, callbacks=[*callbacks], **quiet, **options
        ).fit(module)


def ours(settings: dict[str, Any], watch: Stopwatch | None = None, untimed: int = 0) -> Measured:
    """Training alone, under a bare Trainer. Its start is on the clock unless batches are not."""
    module, watch = qppo.make_module(settings), watch or Stopwatch(math.inf)
    watch.start()
    fit_quietly(module, _Timed(watch, untimed), precision=settings.get("trainer.precision"))
    return vars(watch)


def whole_run(settings: dict[str, Any]) -> Measured:
    """`train` from its settings to its results, with W&B offline."""
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        run = api.train(settings, {"wandb.mode": "offline"}, out=folder)
    return {"seconds": time.perf_counter() - started, "training": run.results["train_seconds"]}
