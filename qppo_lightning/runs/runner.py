"""One run, from its first training step to its results."""

import contextlib
import errno
import functools
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.catalog import is_external
from qppo_lightning.config.parse import flatten
from qppo_lightning.config.run import OBJECTIVES
from qppo_lightning.config.trust import named_code
from qppo_lightning.envs.rule import Rule
from qppo_lightning.envs.seeding import isolate_rng, seed_globals
from qppo_lightning.errors import NonFiniteError, RunError, RunInterrupted
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.policies.storage import BEST_POLICY_FILE, POLICY_FILE
from qppo_lightning.runs.build import Job, fit_rules
from qppo_lightning.runs.clusters import LocalCluster
from qppo_lightning.runs.devices import (
    GPU_ADVICE,
    describe_device,
    is_out_of_memory,
    make_trainer,
    workers,
)
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_identity
from qppo_lightning.runs.legs import Legs
from qppo_lightning.runs.process import torch_flags, torch_threads
from qppo_lightning.runs.race import Race
from qppo_lightning.runs.results import write_results
from qppo_lightning.runs.stored import stored_config
from qppo_lightning.runs.stored_table import store_table
from qppo_lightning.tracking.checkpoints import BestPolicy, Checkpoints
from qppo_lightning.tracking.curves import Curves
from qppo_lightning.tracking.pictures import Pictures
from qppo_lightning.tracking.progress import ProgressBar
from qppo_lightning.tracking.signals import GracefulStop
from qppo_lightning.tracking.wandb_log import WandbLog

_DISK_ERRORS = ("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "EACCES", "EPERM", "EIO")


def run_rank_zero(
    job: Job,
    race: Race,
    settings: dict[str, Any],
    folder: RunFolder,
    own_rules: dict[str, Rule],
) -> None:
    """Train and evaluate as rank zero, which alone writes the folder and logs to W&B."""
    config, stop, shown = job.config, GracefulStop(), job.config.shows_progress
    folder.needs_trust = bool(named_code(flatten(config.to_dict())))
    module = race.current.module
    with _explained(folder), _isolated(job, race), contextlib.ExitStack() as cleanup:
        with stop.listening():
            with long_step("Opening the W&B run", shown):
                log = WandbLog(config, folder.path, run_identity(config))
            cleanup.push(functools.partial(_close, log, shown))
            stored = stored_config(folder)  # with the folder's copy of any data
            rules = fit_rules(job, module, own_rules)
            store_table(module.simulator, folder, stored)
            curves, pictures = (
                Curves(folder.metrics, race),
                Pictures(folder.figures, log, rules, race),
            )
            checkpoints = Checkpoints(folder.checkpoints, config.checkpoint_seconds, race, curves)
            if job.checkpoint:
                checkpoints.restore(job.checkpoint)
            best = BestPolicy(folder.path / BEST_POLICY_FILE, race)
            writers = [best, curves, pictures, checkpoints, *[ProgressBar(curves)] * shown]
            for logger in job.loggers:
                logger.log_hyperparams(flatten(config.to_dict()))
            for entrant in race.entrants:
                entrant.module.hyperparameters["env"] = stored.to_dict()["env"]
            if not race.is_over:
                with workers(job, settings) as cluster:
                    rest = ([log, *job.loggers], cluster, folder.path)
                    _train(
                        job, race, stop, lambda own: make_trainer(settings, own + writers, *rest)
                    )
        if stop.received:
            raise RunInterrupted(
                f"Stopped at episode {race.progress.episodes:,}, with everything saved. "
                f"Go on with: {folder.resume_command}",
                stop.received,
            )
        curves.rewrite()  # a run resumed after its last step has not trained here
        with long_step("Evaluating", shown):
            seconds = checkpoints.train_seconds
            cost = {"train_seconds": round(seconds, 3), **describe_device(settings)}
            results = write_results(race, rules, config, folder, pictures, cost)
            log.log_results(results, folder.path / POLICY_FILE)


def run_worker(
    job: Job, race: Race, settings: dict[str, Any], cluster: LocalCluster | None = None
) -> None:
    """Train as any other rank."""
    stop = GracefulStop()
    with _isolated(job, race), stop.listening():
        _train(job, race, stop, functools.partial(make_trainer, settings, cluster=cluster))


def _train(
    job: Job, race: Race, stop: GracefulStop, make: Callable[[list[Callback]], Trainer]
) -> None:
    """`make` gives a Trainer with the callbacks that every rank needs."""
    config, legs = job.config, Legs(race)
    callbacks: list[Callback] = [legs, stop, _Threads(config.threads), *job.callbacks]
    own_classes = config.parent_name or config.policy.has_own_body or config.is_race
    if is_external(config.env_name) or config.objective not in OBJECTIVES or own_classes:
        callbacks.append(_SeedGlobals())
    legs.run(lambda: make(list(callbacks)), stop)


class _SeedGlobals(Callback):
    """Makes a run repeatable even if a user's own code draws from the global generators."""

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        seed_globals(module.task.seed)

    def on_train_batch_start(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        seed_globals(module.task.seed, module.progress.iterations, trainer.global_rank)


class _Threads(Callback):
    """Lightning's DDP launcher sets each process's threads to its share of the cores."""

    def __init__(self, count: int) -> None:
        self.count = count

    def setup(self, trainer: Trainer, pl_module: Algorithm, stage: str) -> None:
        torch.set_num_threads(self.count)


@contextlib.contextmanager
def _isolated(job: Job, race: Race) -> Iterator[None]:
    for entrant in race.entrants:
        entrant.module.log_batches = bool(job.callbacks)  # which may monitor what is logged
    with (
        torch_threads(job.config.threads),
        torch_flags(),
        isolate_rng(),
        contextlib.closing(race.current.module.simulator),
    ):
        seed_globals(job.config.seed)
        yield


@contextlib.contextmanager
def _explained(folder: RunFolder) -> Iterator[None]:
    """Add to each expected failure what is left, and how to go on."""
    try:
        yield
    except NonFiniteError as error:
        kept = any(folder.checkpoints.glob("*.ckpt"))
        where = f"The last good checkpoint is in {folder.checkpoints}." if kept else ""
        raise NonFiniteError(f"{error} Training stopped. {where}".strip()) from None
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        go_on = f"Then go on with: {folder.resume_command}"
        raise RunError(f"The GPU ran out of memory. {GPU_ADVICE} {go_on}") from None
    except OSError as error:
        if errno.errorcode.get(error.errno or 0) not in _DISK_ERRORS:
            raise
        raise RunError(
            f"{error.filename or folder.path} cannot be written: {error.strerror}. What was saved "
            f"is intact. Put that right, then go on with: {folder.resume_command}"
        ) from None
    except KeyboardInterrupt as error:
        message = f"Stopped. Go on with: {folder.resume_command}"
        raise RunInterrupted(message, *(error.args or (signal.SIGINT,))) from None


def _close(log: WandbLog, shown: bool, _: object, error: BaseException | None, __: object) -> None:
    """Finish the W&B run and say where it is, unless the disk failed: then that is all to say."""
    with long_step("Closing the W&B run", shown):
        where = log.close(succeeded=error is None)
    if where and not isinstance(error, OSError):
        print(where, file=sys.stderr)
