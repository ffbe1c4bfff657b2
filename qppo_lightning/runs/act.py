"""Today's decision from a trained run."""

from __future__ import annotations

import functools
import warnings
from typing import Any

from qppo_lightning.config.typed import convert
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.policies.policy import EXTRA_ARGUMENTS
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import stored_config


def decide(folder: RunFolder, settings: dict[str, Any]) -> dict[str, Any]:
    given = dict(settings)
    policy = load_policy(folder.path, convert(given.pop("best", None), bool | None, "best"))
    extras = {}
    for key in (EXTRA_ARGUMENTS[name] for name in policy.extras):
        if key not in given:
            raise InputError(
                f"This policy was trained with policy.observe, so it needs {key}=NUMBER."
            )
        extras[key] = convert(given.pop(key), float, key)
    config = stored_config(folder)
    with warnings.catch_warnings(action="ignore", category=QppoWarning):  # about the training file
        simulator = make_simulator(config.env_name, config.env)
    return simulator.decide(functools.partial(policy.predict, **extras), given)
