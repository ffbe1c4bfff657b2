"""What torchrun or SLURM says about this process.

Lightning's cluster environments know the same, but importing them loads torch.
"""

from __future__ import annotations

import os


def launched_processes() -> tuple[int, int] | None:
    """The processes on each node and the nodes, if a launcher started several processes."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "LOCAL_WORLD_SIZE" in env:
        return int(env["LOCAL_WORLD_SIZE"]), int(env["WORLD_SIZE"]) // int(env["LOCAL_WORLD_SIZE"])
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # set by srun, but not in a bare allocation
        nodes = int(env.get("SLURM_NNODES", 1))
        return int(env["SLURM_STEP_NUM_TASKS"]) // nodes, nodes
    return None


def is_first_rank() -> bool:
    rank = os.environ.get("RANK") or os.environ.get("SLURM_PROCID")
    return launched_processes() is None or int(rank or 0) == 0
