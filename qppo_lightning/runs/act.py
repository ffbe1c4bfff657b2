"""Today's decision from a trained run."""

import functools
import warnings
from typing import Any

from qppo_lightning.config import catalog
from qppo_lightning.config.run import AUTO
from qppo_lightning.config.trust import Trust
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.errors import InputError, QppoWarning, suggest
from qppo_lightning.io.files import read_json
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.policy import EXTRA_ARGUMENTS, Policy
from qppo_lightning.runs.base_rule import with_code
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.outputs import check_output
from qppo_lightning.runs.policies import check_limits, own_base_rule, pop_policy
from qppo_lightning.runs.stored import TRUST_KEYS, check_same_code, require_trust, stored_config
from qppo_lightning.runs.stored_table import stored_simulator


@long_step("Deciding")
def decide(folder: RunFolder, settings: dict[str, Any], write: bool = True) -> dict[str, Any]:
    """Unless it is to `write`, a table of orders or trades goes to a file only if `out` is set."""
    given = dict(settings)
    trust = Trust(given)
    policy = pop_policy(folder, given, trust)
    ignore_limits = convert(given.pop("ignore_limits", False), bool, "ignore_limits")
    if policy.network.recurrent:
        policy.check_self_contained("`qppo act`")
    config = stored_config(folder)
    check_same_code(config, {key: given.pop(key) for key in TRUST_KEYS if key in given})
    require_trust(folder, config, trust, "env")
    with warnings.catch_warnings(action="ignore", category=QppoWarning):  # about the training file
        simulator = stored_simulator(folder, config)
    if base := policy.base_rule:
        own = own_base_rule(folder, config, base, simulator, {}, trust)
        base = policy.base_rule = with_code(base, simulator, own)
    predict = functools.partial(policy.predict, **_pop_extras(policy, given))
    name, parameters = "policy", dict[str, Any]()
    if isinstance(simulator, DecidesByRule):
        rule = convert(given.pop("rule", None), str | None, "rule")
        name, parameters = _chosen_rule(folder, rule)
    if not ignore_limits:
        check_limits(folder, name)
    if (entry := catalog.entry("env", config.env_name)).get("decider") and not entry.get("reader"):
        return entry.load("decider")(simulator, predict, given)
    if not isinstance(simulator, DecidesByRule):
        return simulator.decide(predict, given)
    out = given.pop("out", config.env.act_output if write else None)
    if out is not None:
        out = check_output(out, ".csv", inputs=given.values(), runs=[folder])
    given.update(out=out, by=name, answers=folder.answers)
    if name == "policy" and base and base.rule is None:
        return simulator.decide_by_rule(base.name, base.parameters, given, predict)
    if name == "policy":
        return simulator.decide(predict, given)
    own = own_base_rule(folder, config, BaseRule(name, parameters), simulator, {}, trust)
    return simulator.decide_by_rule(name, parameters, given, own=own.get(name))


def _pop_extras(policy: Policy, given: dict[str, Any]) -> dict[str, Any]:
    """What the policy observes beside the data, or the rule that it corrects."""
    reasons = {EXTRA_ARGUMENTS[name]: "was trained with policy.observe" for name in policy.extras}
    if (base := policy.base_rule) and base.rule and base.rule.observes_time:
        reasons["time"] = f"corrects {base.name}, which counts the periods from 0"
    for key, reason in reasons.items():
        if key not in given:
            raise InputError(f"This policy {reason}, so it needs {key}=NUMBER.")
    return {key: convert(given.pop(key), float, key) for key in reasons}


def _chosen_rule(folder: RunFolder, name: str | None) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of what decides. That is the winner, unless one is named."""
    results = read_json(folder.results) if folder.results.exists() else {}
    known = {"policy": {}, **results.get("baselines", {})}
    if name in (None, AUTO):
        name = results.get("validation", {}).get("winner")
    if (name := name or "policy") not in known:
        raise InputError(f"Unknown rule {name!r}. {suggest(name, [AUTO, *known])}")
    return name, known[name]
