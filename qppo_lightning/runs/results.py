"""The end of a run: the policy, its evaluation and the final pictures."""

from typing import Any

import numpy as np

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.algorithms.mean_start import MeanStart
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule
from qppo_lightning.evaluation.episodes import actors_of, trace_episode, validate
from qppo_lightning.evaluation.final import evaluate_policy
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.files import write_json
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import (
    BEST_POLICY_FILE,
    LAST_POLICY_FILE,
    POLICY_FILE,
    save_policy,
)
from qppo_lightning.runs.advice import (
    assumed_note,
    learning_failed,
    next_step,
    rule_won,
    warn_if_sampling_wins,
)
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.seeding import seed_globals
from qppo_lightning.tracking.pictures import Pictures

_STORED_QUANTILES = 1_000


def write_results(
    module: Algorithm,
    rules: dict[str, Rule],
    config: RunConfig,
    folder: RunFolder,
    pictures: Pictures,
    cost: dict[str, Any],
) -> dict[str, Any]:
    """`results.json` comes last: a folder that has it is complete.

    `cost` holds the training's seconds and its device.
    """
    validation, simulator = module.validation, module.simulator.for_evaluation()
    save_policy(module.policy.cpu(), folder.path / LAST_POLICY_FILE)
    seed_globals(config.seed)
    policy, delivered_episodes = validation.select_policy(module)
    save_policy(policy, folder.path / POLICY_FILE)
    if config.evaluation.deliver == "best":
        save_policy(policy, folder.path / BEST_POLICY_FILE)
    elif validation.candidates:
        save_policy(policy, folder.path / BEST_POLICY_FILE, validation.candidates[0]["state"])
    evaluation = evaluate_policy(simulator, policy, rules, config, module.objective)
    warn_if_sampling_wins(evaluation.results)
    traces = trace_episode(simulator, policy, rules, config)
    shown = {name: values for name, values in evaluation.returns.items() if name != "sampled"}
    metrics = folder.read_metrics()
    figures = {
        "return_kde": kde_figure(shown, config.alpha),
        "policy": episode_figure(traces),
        "learning_curves": curves_figure({config.algo_name: [metrics]}),
    }
    pictures.publish(figures, module.progress.episodes)

    probabilities = (np.arange(_STORED_QUANTILES) + 0.5) / _STORED_QUANTILES
    returns = {
        name: [float(f"{value:.6g}") for value in np.quantile(values, probabilities)]
        for name, values in shown.items()
    }
    write_json(folder.samples, {"returns": returns, "traces": traces}, indent=None)
    results = {
        **evaluation.results,
        "train_episodes": module.progress.episodes,
        "train_steps": module.progress.env_steps,
        **cost,
        "delivered_episodes": delivered_episodes,
        "still_improving": validation.still_improving(module),
    }
    if isinstance(validation, MeanStart) and (
        phases := validation.history(results["train_episodes"])
    ):
        results["mean_start"] = phases
    if module.simulator.for_validation() is not module.simulator:
        results["validation"] = _validate_beside_rules(module, policy, rules, config, results)
    failed = learning_failed(config, results, metrics["train/quantile"])
    hidden = module.task.hidden_by_discount(module.collector.episode_length)
    advice = [failed, rule_won(results, folder), next_step(config, results), hidden]
    results["advice"] = list(filter(None, advice))
    if config.assumed:
        results["advice"].append(assumed_note(config))
    if results["still_improving"]:
        larger = f"episodes={2 * module.progress.episodes}"
        if config.episodes is None:
            larger = f"max_steps={2 * module.max_steps}"
        go_on = f"Go on with: {folder.resume_command} {larger}"
        results["advice"].append(f"The run was still improving when its budget ended. {go_on}")
    write_json(folder.results, results)
    return results


def _validate_beside_rules(
    module: Algorithm,
    policy: Policy,
    rules: dict[str, Rule],
    config: RunConfig,
    results: dict[str, Any],
) -> dict[str, Any]:
    """The policy against the rules, on what was kept for validation.

    Where nothing is held out, the `results` are on those rows too, and their figures decide.
    """
    simulator = module.simulator.for_validation()
    size = config.evaluation.validation_size(simulator.horizon, config)
    ranks = {
        name: validate(simulator, actor, config, size).rank(module.trained_for)
        for name, actor in actors_of(simulator, policy, rules).items()
    }
    if (holdout := results.get("holdout")) and holdout["trained_rows"] == holdout["rows"]:
        figures = {"policy": results, **results["baselines"]}
        ranks = {name: (ranks[name][0], figures[name]["objective_value"]) for name in ranks}
    scores = {name: score for name, (_, score) in ranks.items()}
    found = {"winner": max(ranks, key=lambda name: ranks[name]), "scores": scores}
    if module.limits:
        found["shortfalls"] = {name: abs(nearness) for name, (nearness, _) in ranks.items()}
    return found
