"""The W&B account, an open run and a sweep's values, if there are any. Imports no torch."""

import dataclasses
import os
import re
import sys
from pathlib import Path
from typing import Any

from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.parse import read_yaml
from qppo_lightning.config.run import RunConfig

DEFAULT_PROJECT = "qppo-lightning"
ONE_RUN_VARIABLES = ("WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH")
"""What names a single W&B run, and must not pass on to the many runs that a process starts."""


def has_wandb_key() -> bool:
    """Asks neither the network nor the user."""
    import wandb

    if (run := open_run()) is not None:  # `login` says no whenever a run is open
        return bool(run.settings.api_key)
    try:
        wandb.setup(wandb.Settings(silent=True))
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.Error:
        return False


def logging_mode(config: RunConfig) -> str:
    """A run on a user's file is offline, unless `wandb.mode` or a hosted sweep asks otherwise."""
    if asked := config.wandb.get("mode"):
        return str(asked)
    usual = os.environ.get("WANDB_MODE") or "online"
    private = holds_user_data(config) and "WANDB_SWEEP_ID" not in os.environ
    return "offline" if private and usual != "disabled" else usual


def holds_user_data(config: RunConfig) -> bool:
    """Whether it reads `env.file`, also as the argument of a `gym:qppo/...` environment."""
    ours = config.env_name.startswith("gym:") and "qppo/" in config.env_name
    return isinstance(config.env, DataConfig) or (ours and "file" in vars(config.env)["kwargs"])


def open_run() -> Any:
    """The W&B run that the calling program has started, as in a notebook."""
    return getattr(sys.modules.get("wandb"), "run", None)


def sweep_values() -> dict[str, Any]:
    """Those of our settings that a W&B agent chose for this run."""
    path, run = Path(os.environ.get("WANDB_SWEEP_PARAM_PATH", "")), open_run()
    values = dict(run.config) if run is not None and run.sweep_id else {}
    if os.environ.get("WANDB_SWEEP_ID") and path.is_file():
        values = {
            key: entry["value"] for key, entry in read_yaml(path).items() if isinstance(entry, dict)
        }
    ours = {field.name for field in dataclasses.fields(RunConfig)}
    return {key: value for key, value in values.items() if key.partition(".")[0] in ours}


def explain(error: Exception) -> str:
    """Which of the key, the project and the network is at fault, and what to do."""
    cause = " ".join(str(error).split())
    fault, remedy = "gave an error", "Try again, or upgrade wandb"
    if re.search(r"\b401\b|unauthori[sz]ed|not logged in|api.key|relogin", cause, re.I):
        fault, remedy = "refused the API key", "Run `wandb login --relogin`, or set WANDB_API_KEY"
    elif re.search(r"\b40[34]\b|not found|permission|forbidden", cause, re.I):
        fault, remedy = "has no such project open to you", "Check wandb.project and wandb.entity"
    elif re.search(
        r"time.?out|timed out|connect|network|route|resolve|dial|deadline|proxy", cause, re.I
    ):
        fault, remedy = "cannot be reached", "Check the network, any proxy and WANDB_BASE_URL"
    return f"W&B {fault} ({cause}). {remedy}."
