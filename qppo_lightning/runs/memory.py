"""Refuses a run that could not fit in memory, before it allocates anything."""

import itertools
import os
from pathlib import Path

import psutil
from gymnasium import spaces

from qppo_lightning.algorithms.collector import suitable_batch
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.networks import picture_bytes

_GB = 2**30
_LIBRARIES = _GB // 2
_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))  # versions 2 and 1


def check_memory(config: RunConfig, simulator: Simulator) -> None:
    if config.is_race:  # each entrant is checked
        return
    needed, limit = estimate_bytes(config, simulator), memory_limit()
    if needed > limit:
        raise InputError(
            f"This run needs about {needed / _GB:,.1f} GB of memory, and the limit here is "
            f"{limit / _GB:,.1f} GB. Lower algo.batch_episodes (a batch holds "
            f"{_largest_batch(config, simulator):,} at alpha={config.alpha:g}), "
            f"env.horizon ({simulator.horizon:,}) or policy.widths."
        )


def estimate_bytes(config: RunConfig, simulator: Simulator) -> int:
    """Float32 copies of a batch's observations, a gradient step's activations, and the weights."""
    algo = config.algo
    features = spaces.flatdim(simulator.observation_space)
    outputs = make_head(simulator.action_space, simulator.action_kind, config.policy).outputs
    episodes = max(
        _largest_batch(config, simulator), algo.warmup_episodes, algo.linked_episodes(), 32
    )
    steps = episodes * simulator.horizon
    per_update = steps // algo.minibatch_count()
    sizes = [features, *config.policy.widths, outputs]
    weights = sum(a * b for a, b in itertools.pairwise(sizes))
    stored = picture_bytes(simulator.observation_space, config.policy) // 4 or features
    floats = steps * (7 * stored + 4 * outputs + 30) + per_update * 4 * sum(sizes) + 10 * weights
    return _LIBRARIES + 4 * floats


def _largest_batch(config: RunConfig, simulator: Simulator) -> int:
    packed = picture_bytes(simulator.observation_space, config.policy)
    suitable = suitable_batch(simulator.horizon, config, 1, packed)
    return config.algo.episodes_per_batch(config.rarest_tail, suitable)


def memory_limit() -> int:
    """The machine's memory, or the least that a container, a job or any group above it allows."""
    limits = [psutil.virtual_memory().total]
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.is_file() else []
    for group in (Path(line.split(":", 2)[-1].lstrip("/")) for line in ["", *lines]):
        for folder, (mount, name) in itertools.product((group, *group.parents), _CGROUP_LIMITS):
            path = _CGROUPS / mount / folder / name
            if path.is_file() and (text := path.read_text().strip()).isdigit():
                limits.append(int(text))
    names = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    texts = (os.environ.get(name, "") for name in names)
    per_node, per_cpu, cpus = (int(text) if text.isdecimal() else 0 for text in texts)
    megabytes = per_node or per_cpu * cpus
    return min(*limits, megabytes * 2**20 or limits[0])
