"""Lightning's Trainer for a run, and the processes that share its work."""

import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from qppo_lightning.errors import InputError, RunError, warn
from qppo_lightning.runs.build import Job
from qppo_lightning.runs.clusters import LocalCluster, SrunCluster
from qppo_lightning.runs.ranks import launched_processes, slurm_grants_gpu, srun_tasks, wants_gpu

READY = b"ready"
GPU_ADVICE = "Free it, run fewer jobs at a time, or set trainer.accelerator=cpu."


def resolve_devices(settings: dict[str, Any], body: str = "mlp") -> dict[str, Any]:
    """The `trainer.*` settings with a working accelerator and a definite number of devices."""
    launched = launched_processes()
    devices = settings.get("devices", launched[0] if launched else 1)
    nodes = settings.get("num_nodes", launched[1] if launched else 1)
    accelerator = settings.get("accelerator", "auto") if wants_gpu(settings, body) else "cpu"
    gpus = 0 if accelerator == "cpu" else _working_gpus(devices)
    if devices in ("auto", -1):
        devices = max(gpus, 1)
    count = len(devices) if isinstance(devices, list) else devices
    needed = 1 if srun_tasks() > 1 else count  # a task may see only the GPU that it was given
    if accelerator == "auto":
        accelerator = "cuda" if gpus >= needed else "cpu"
        if accelerator == "cpu" and (gpus or slurm_grants_gpu()):
            warn(f"This run uses the CPU: {gpus} CUDA devices work, and it needs {needed}.")
    if accelerator != "cpu" and gpus < needed:
        raise InputError(
            f"trainer.accelerator={accelerator} needs {needed} working CUDA devices, and there are "
            f"{gpus}. Set trainer.accelerator=cpu."
        )
    if accelerator == "cpu" and (isinstance(devices, list) or count > 8 * (os.cpu_count() or 1)):
        raise InputError(f"trainer.devices={devices} does not suit this machine's CPU. Lower it.")
    if launched and (count, nodes) != launched:
        raise InputError(
            f"trainer.devices={count} and trainer.num_nodes={nodes} do not match the launcher's "
            f"{launched[0]} processes on each of {launched[1]} nodes. Leave them unset."
        )
    if nodes > 1 and not launched:
        raise InputError("trainer.num_nodes above 1 needs a launcher. Start with torchrun or srun.")
    if accelerator == "cpu" and str(settings.get("precision")).startswith("16"):
        warn("On a CPU, 16-mixed runs as bf16-mixed.")
    return {**settings, "accelerator": accelerator, "devices": devices, "num_nodes": nodes}


def process_count(settings: dict[str, Any]) -> int:
    devices = settings["devices"]
    return (len(devices) if isinstance(devices, list) else devices) * settings["num_nodes"]


def make_trainer(
    settings: dict[str, Any],
    callbacks: list[Callback],
    loggers: list[Logger] | None = None,
    cluster: ClusterEnvironment | None = None,
    folder: Path = Path(os.devnull),
) -> Trainer:
    options: dict[str, Any] = {**settings, "strategy": "auto"}
    for key, kind in (("enable_progress_bar", ProgressBar), ("enable_checkpointing", Checkpoint)):
        options[key] = any(isinstance(callback, kind) for callback in callbacks)  # a user's own
    if settings.get("deterministic") and settings["accelerator"] != "cpu":
        options["deterministic"] = "warn"  # CUDA has no deterministic cumsum, and would raise
    backend = None
    if srun_tasks() > 1:
        rank, on_cpu = int(os.environ.get("SLURM_LOCALID", 0)), settings["accelerator"] == "cpu"
        own = 1 if on_cpu else [rank % torch.cuda.device_count()]
        if on_cpu or torch.cuda.device_count() < srun_tasks():
            backend = "gloo"  # the tasks may share a GPU, which NCCL refuses
        cluster = SrunCluster()
        options.update(devices=own, num_nodes=srun_tasks())
    elif cluster is None and launched_processes():
        cluster = TorchElasticEnvironment()
    if process_count(settings) > 1:
        # The modules keep their own buffers equal, so DDP need not broadcast them.
        options["strategy"] = DDPStrategy(
            cluster_environment=cluster, process_group_backend=backend, broadcast_buffers=False
        )
    else:  # a lone process is no SLURM or MPI job, wherever it runs
        options["plugins"] = [LightningEnvironment()]
    try:
        return Trainer(
            **options,
            logger=loggers or False,
            callbacks=callbacks,
            max_epochs=1,
            # Under SLURM, Lightning would resume any hpc_ckpt file in the working folder.
            default_root_dir=folder / "lightning",
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from None


@contextlib.contextmanager
def workers(job: Job, settings: dict[str, Any]) -> Iterator[LocalCluster | None]:
    """Start the other ranks, unless a launcher did or one process is enough.

    Lightning's own launcher would run the user's whole script again in each of them.
    """
    if launched_processes() or process_count(settings) == 1:
        yield None
        return
    port, environment = find_free_network_port(), dict(os.environ)
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
    if loopback:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
    command = [sys.executable, "-m", "qppo_lightning.runs.worker"]
    # In sessions of their own, Ctrl-C reaches them through rank zero, between steps.
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    children = [
        subprocess.Popen(command, **pipes, start_new_session=True)
        for _ in range(1, process_count(settings))
    ]
    try:
        for rank, child in enumerate(children, 1):
            assert child.stdin is not None
            own = dataclasses.replace(job, loggers=[], fitted=None)
            for part in (sys.path, (own, settings, rank, port)):
                cloudpickle.dump(part, child.stdin)
            child.stdin.flush()
        if not all(child.stdout and child.stdout.read(len(READY)) == READY for child in children):
            raise RunError("Another process of this run could not start. Its message is above.")
        try:
            yield LocalCluster(0, port)
        except RuntimeError as error:
            if not isinstance(error, RunError) and any(_has_failed(child) for child in children):
                raise RunError("Another process of this run stopped.") from None
            raise
    finally:
        for child in children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.communicate(timeout=5)  # a worker ends when its input closes
            child.kill()
            child.wait()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        for key in ("GLOO_SOCKET_IFNAME", "MASTER_ADDR", "MASTER_PORT"):
            os.environ.pop(key, None)
        os.environ.update(environment)


def _has_failed(child: subprocess.Popen[bytes]) -> bool:
    try:
        return child.wait(timeout=2) != 0
    except subprocess.TimeoutExpired:
        return False


def _working_gpus(devices: Any) -> int:
    """A driver may list a GPU for which this build of torch has no kernels.

    The trial takes memory on its GPU, so it runs on the one that this process is going to use.
    """
    if not (torch.cuda.is_available() and (count := torch.cuda.device_count())):
        return 0
    rank = int(os.environ.get("SLURM_LOCALID" if srun_tasks() > 1 else "LOCAL_RANK", 0))
    own = devices[rank % len(devices)] if isinstance(devices, list) and devices else rank
    try:
        return count if torch.ones(1, device=f"cuda:{own % count}").sum() else 0
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise RunError(f"GPU {own % count} is full. {GPU_ADVICE}") from None
        return 0


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU is. Only torch's own allocator raises a class of its own."""
    cuda = isinstance(error, RuntimeError) and "CUDA error: out of memory" in str(error)
    return cuda or isinstance(error, torch.OutOfMemoryError)


def describe_device(settings: dict[str, Any]) -> dict[str, Any]:
    """For a run's results."""
    if settings["accelerator"] == "cpu":
        return {"device": "cpu"}
    return {"device": "cuda", "device_name": f"cuda ({torch.cuda.get_device_name()})"}
