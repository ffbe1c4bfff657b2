"""Runs a sweep file: on this machine's cores, or through W&B."""

import contextlib
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path
from typing import Any

from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import guess_types, parse_words
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError, RunError
from qppo_lightning.io.text import safe_name
from qppo_lightning.runs.process import TALLY_VARIABLE
from qppo_lightning.studies.pool import run_locally
from qppo_lightning.studies.sweep_file import (
    agent_words,
    fixed_words,
    points,
    read_sweep,
)
from qppo_lightning.tracking.account import (
    DEFAULT_PROJECT,
    ONE_RUN_VARIABLES,
    explain,
    has_wandb_key,
    logging_mode,
    open_run,
)

_RUNS_LOOKED_AT = 100


def run_sweep(path: Path, settings: dict[str, Any]) -> None:
    settings, sweep = dict(settings), read_sweep(path)
    out = Path(settings.pop("out", Path("runs", safe_name(path.stem))))
    jobs, count = (_positive(settings.pop(key, None), key) for key in ("jobs", "count"))
    online = settings.pop("online", False)
    # A key from the command line takes the place of a swept parameter.
    sweep["parameters"] = {k: v for k, v in sweep["parameters"].items() if k not in settings}
    extra = agent_words(settings)
    if online == "auto":
        online = _may_go_online(sweep, extra) and _logged_in()
    if convert(online, bool, "online"):
        _run_online(sweep, extra, count)
        return
    where = [f"wandb.{key}={sweep[key]}" for key in ("project", "entity") if key in sweep]
    shared = [*where, *fixed_words(sweep)]
    run_locally([[*shared, *agent_words(p), *extra] for p in points(sweep, count)], out, jobs)


def _may_go_online(sweep: dict[str, Any], extra: list[str]) -> bool:
    """Whether each run would on its own. A hosted sweep logs all its runs online."""
    drawn = {**sweep, "method": "grid" if sweep["method"] == "grid" else "random"}
    for point in points(drawn, None if sweep["method"] == "grid" else _RUNS_LOOKED_AT):
        words = [*fixed_words(sweep), *agent_words(point), *extra]
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            if logging_mode(load_config(parse_words(words))) != "online":
                return False
    return True


def _logged_in() -> bool:
    import wandb

    found = has_wandb_key()
    if open_run() is None:
        wandb.teardown()  # else local runs would inherit, and share, this process's W&B service
    return found


def _run_online(sweep: dict[str, Any], extra: list[str], count: int | None) -> None:
    import wandb

    if not has_wandb_key():
        raise InputError(
            "An online sweep needs a W&B account. Run `wandb login`, or set online=false."
        )
    given = guess_types(parse_words(extra), "sweep")
    project, entity = (
        given.get(f"wandb.{key}") or sweep.get(key) or os.environ.get(f"WANDB_{key.upper()}")
        for key in ("project", "entity")
    )
    project = str(project or DEFAULT_PROJECT)
    command = sweep.get("command") or ["qppo", "train", "${args_no_hyphens}"]
    try:
        name = wandb.sweep(
            {**sweep, "command": [*command, *extra], "project": project}, entity, project
        )
        path = f"{entity or wandb.Api().default_entity}/{project}/{name}"
    except wandb.Error as error:
        raise RunError(f"The sweep was not created. {explain(error)}") from None
    print(f"More machines join with: wandb agent {shlex.quote(path)}", file=sys.stderr)
    # The agent looks for `qppo` on the PATH, where an inactive virtual environment is not.
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    limit = ["--count", str(count)] if count else []
    agent = [sys.executable, "-m", "wandb", "agent", *limit, path]
    inherited = {key: value for key, value in os.environ.items() if key not in ONE_RUN_VARIABLES}
    with tempfile.TemporaryDirectory() as folder:
        (tally := Path(folder, "statuses")).touch()
        environment = {**inherited, "PATH": search, TALLY_VARIABLE: str(tally)}
        if status := subprocess.run(agent, env=environment, check=False).returncode:
            raise RunError(f"The W&B agent ended with status {status}.")
        statuses = tally.read_text().split()
    if failed := len(statuses) - statuses.count("0"):
        raise RunError(f"{failed} of {len(statuses)} runs failed. Their messages are above.")
    if not statuses and {"qppo", "qppo_lightning"} & set(map(str, command)):
        raise RunError("The W&B agent ended before any run did. Its messages are above.")


def _positive(value: Any, key: str) -> int | None:
    number = convert(value, int | None, key)
    if number is not None and number < 1:
        raise InputError(f"{key} must be at least 1, not {number}.")
    return number
