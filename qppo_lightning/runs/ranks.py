"""What torchrun or SLURM says about this process, and whether it takes a GPU.

Lightning's cluster environments know the same, but importing them loads torch.
"""

import os
from typing import Any

_SLURM_GPUS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_PER_TASK")


def launched_processes() -> tuple[int, int] | None:
    """The processes on each node and the nodes, if a launcher started several processes."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "LOCAL_WORLD_SIZE" in env:
        return int(env["LOCAL_WORLD_SIZE"]), int(env["WORLD_SIZE"]) // int(env["LOCAL_WORLD_SIZE"])
    if (tasks := srun_tasks()) > 1:
        nodes = int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES", "1"))
        return (1, tasks) if tasks % nodes else (tasks // nodes, nodes)
    return None


def srun_tasks() -> int:
    """How many processes srun started with this one. A batch script or a shell runs alone."""
    in_shell = "SLURM_PTY_PORT" in os.environ and os.isatty(0)  # as after `srun --pty bash`
    by_torchrun = "LOCAL_WORLD_SIZE" in os.environ
    return 1 if in_shell or by_torchrun else int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def is_rank_zero() -> bool:
    rank = os.environ.get("SLURM_PROCID" if srun_tasks() > 1 else "RANK")
    return launched_processes() is None or int(rank or 0) == 0


def wants_gpu(trainer: dict[str, Any], body: str) -> bool:
    """Small networks are no faster on a GPU, and it may be someone else's. So it takes a reason."""
    if accelerator := trainer.get("accelerator"):
        return bool(accelerator != "cpu")
    if srun_tasks() > 1:
        return slurm_grants_gpu()
    asks_for_devices = "devices" in trainer or launched_processes() is not None
    return slurm_grants_gpu() or asks_for_devices or body == "cnn"


def slurm_grants_gpu() -> bool:
    return any(os.environ.get(key) for key in _SLURM_GPUS)
