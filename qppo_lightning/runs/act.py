"""Today's decision from a trained run."""

import functools
import warnings
from typing import Any

from qppo_lightning.config.typed import convert
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.errors import InputError, QppoWarning, suggest, warn
from qppo_lightning.files import read_json
from qppo_lightning.policies.policy import EXTRA_ARGUMENTS
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.runs.advice import rule_won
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
    predict = functools.partial(policy.predict, **extras)
    if not isinstance(simulator, DecidesByRule):
        return simulator.decide(predict, given)
    name, parameters = _chosen_rule(folder, convert(given.pop("rule", None), str | None, "rule"))
    if name == "policy":
        return {"by": name, **simulator.decide(predict, given)}
    return {"by": name, **simulator.decide_by_rule(name, parameters, given)}


def _chosen_rule(folder: RunFolder, name: str | None) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of what decides. `auto` is whatever won in validation."""
    results = read_json(folder.results) if folder.results.exists() else {}
    known = {"policy": {}, **results.get("baselines", {})}
    if name is None and (message := rule_won(results, folder)):
        warn(message)
    if name == "auto":
        name = results.get("validation", {}).get("winner")
    if (name := name or "policy") not in known:
        raise InputError(f"Unknown rule {name!r}. {suggest(name, ['auto', *known])}")
    return name, known[name]
