"""Where the processes of a run meet, and which of them this one is."""

import os

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment


class LocalCluster(LightningEnvironment):
    """Processes on this machine that we started, and that meet on the loopback interface."""

    def __init__(self, rank: int, port: int) -> None:
        super().__init__()
        self._rank, self._port = rank, port

    @property
    def main_port(self) -> int:
        return self._port

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


class SrunCluster(LocalCluster):
    """Tasks that srun started. Each counts as a node with one device, whichever it was given.

    Lightning's own class refuses `srun -n`, ignores jobs named `interactive`, needs every task to
    see all GPUs of its node, and writes checkpoints of its own on a signal.
    """

    def __init__(self) -> None:
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        port = os.environ.get("MASTER_PORT", 15_000 + (job + 997 * step) % 10_000)
        super().__init__(0, int(port))

    @property
    def main_address(self) -> str:
        env = os.environ
        if int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES", "1")) == 1:
            return env.get("MASTER_ADDR", super().main_address)
        nodes = env.get("SLURM_STEP_NODELIST") or env["SLURM_NODELIST"]
        return env.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    def node_rank(self) -> int:
        return int(os.environ["SLURM_PROCID"])
