"""What a run is called, and which runs are seeds of one another. Imports no torch."""

import hashlib
import json
from pathlib import Path
from typing import Any

from qppo_lightning.config.catalog import is_external
from qppo_lightning.config.environments import FILE_KEYS
from qppo_lightning.config.parse import flatten
from qppo_lightning.config.run import RunConfig
from qppo_lightning.io.text import list_files
from qppo_lightning.runs.migrations.settings import as_named

_NOT_LEARNING = (
    *("seed", "out", "threads", "checkpoint_seconds", "format_version", "env.workers"),
    *("trainer.enable_progress_bar", "trainer.accelerator"),
)


def learning_settings(values: dict[str, Any]) -> dict[str, Any]:
    """The flat settings on which seeds of one experiment agree. A data file counts by content."""
    flat = flatten(values)
    for key in (f"env.{name}" for name in FILE_KEYS):
        paths = list_files(flat.get(key) or [])
        if paths and all(path.is_file() for path in paths):
            flat[key] = ", ".join(f"{path.name} ({_digest(path)})" for path in paths)
    if (policy := RunConfig(init=flat.get("init")).initial_policy_file) and policy.is_file():
        flat["init"] = _digest(policy)
    if not is_external(flat.get("env", "")):  # no built-in episode is cut off
        flat.pop("algo.bootstrap", None)
    return {k: v for k, v in flat.items() if k not in _NOT_LEARNING and not k.startswith("wandb.")}


def _digest(path: Path) -> str:
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()[:8]


def fingerprint(values: dict[str, Any]) -> str:
    """Names sweep folders and W&B groups."""
    return hashlib.sha256(json.dumps(as_named(values), sort_keys=True).encode()).hexdigest()[:8]


def run_name(config: RunConfig) -> str:
    return f"{config.algo_name}-{config.env_name}-alpha{config.alpha:g}-seed{config.seed}"


def run_identity(config: RunConfig) -> dict[str, Any]:
    """W&B's name, group and tags. A group holds exactly the seeds of one setting."""
    stem = run_name(config).rpartition("-")[0]
    tags = [config.algo_name, config.env_name, f"alpha={config.alpha:g}", config.objective]
    return {
        "name": run_name(config),
        "group": f"{stem[:100]}-{fingerprint(learning_settings(config.to_dict()))}",
        "job_type": "train",
        "tags": [tag[:64] for tag in (*tags, config.preset) if tag],
    }
