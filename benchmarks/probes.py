"""Single measurements. Each runs in a fresh process, so that its peak memory is its own."""

import gc
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import lightning
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.evaluation import play
from qppo_lightning.risk import quantile
from qppo_lightning.rollout import Actor, greedy_actor
from qppo_lightning.runs import api
from qppo_lightning.runtime import keep_freed_memory, quiet_libraries
from qppo_lightning.seeding import Stream

Measured = dict[str, Any]
_SCORED_EPISODES = 10_000


def measure(probe: Callable[..., Measured], *arguments: Any, threads: int = 1) -> Measured:
    print(f"{probe.__name__}{arguments}"[:100], file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, probe, arguments, threads).result()


def _run(probe: Callable[..., Measured], arguments: tuple[Any, ...], threads: int) -> Measured:
    keep_freed_memory()
    gc.freeze()  # like the line above, as the commands do
    torch.set_num_threads(threads)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports a second's worth of modules
    with quiet_libraries():
        measured = probe(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {**measured, "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def _score(env: str, actor: Actor) -> float:
    played = play(as_simulator(env), actor, qppo.Task(), _SCORED_EPISODES, Stream.VALIDATION)
    return float(quantile(played["return"], 0.1))


def peer(env: str, tuned: bool, seed: int) -> Measured:
    from benchmarks.peer import train_peer

    actor, steps, seconds = train_peer(env, tuned, seed)
    return {"steps": steps, "seconds": seconds, "quantile": _score(env, actor)}


class _Race(lightning.Callback):
    """Notes when the policy first scores `goal`. Scoring is off the clock."""

    def __init__(self, env: str, goal: float | None) -> None:
        self.env, self.goal, self.reached = env, goal, None
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        iteration = module.progress.iterations
        if (
            self.goal is not None
            and self.reached is None
            and iteration % (1 + iteration // 15) == 0
        ):
            paused = time.perf_counter()
            if _score(self.env, greedy_actor(module.policy)) >= self.goal:
                self.reached = paused - self.started
            self.started += time.perf_counter() - paused


def fit_quietly(module: Any, *callbacks: lightning.Callback) -> None:
    """Training alone, under a bare Trainer."""
    module.log_batches = False
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with quiet_libraries():
        lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=[*callbacks], **quiet).fit(
            module
        )


def ours(settings: dict[str, Any], goal: float | None = None, compiled: bool = False) -> Measured:
    """Training alone, under a bare Trainer."""
    module = qppo.make_module(settings)
    if compiled:
        module.policy.network.compile()
    race = _Race(settings["env"], goal)
    fit_quietly(module, race)
    seconds = time.perf_counter() - race.started
    scored = None if goal is None else _score(settings["env"], greedy_actor(module.policy))
    steps = module.progress.env_steps
    return {"steps": steps, "seconds": seconds, "reached": race.reached, "quantile": scored}


def start_up(code: str) -> float:
    """Seconds from the start of a Python process to its exit."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def whole_run(settings: dict[str, Any]) -> Measured:
    """`train` from its settings to its results, with W&B offline."""
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        api.train(settings, {"wandb.mode": "offline"}, out=folder)
    return {"seconds": time.perf_counter() - started}
