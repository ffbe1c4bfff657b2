"""The end of a run: the policy, its evaluation and the final pictures."""

from typing import Any

import numpy as np

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.seeding import seed_globals
from qppo_lightning.evaluation.episodes import actors_of, trace_episode, validate
from qppo_lightning.evaluation.final import evaluate_policy
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.race import race_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.io.files import write_json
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
from qppo_lightning.runs.race import Race
from qppo_lightning.runs.selection import Finalist, Selection
from qppo_lightning.runs.summary import title
from qppo_lightning.tracking.pictures import Pictures

_STORED_QUANTILES = 1_000


def write_results(
    race: Race,
    rules: dict[str, Rule],
    config: RunConfig,
    folder: RunFolder,
    pictures: Pictures,
    cost: dict[str, Any],
) -> dict[str, Any]:
    """`results.json` comes last: a folder that has it is complete.

    `cost` holds the training's seconds and its device.
    """
    seed_globals(config.seed)
    selection, progress = Selection(race, config), race.progress
    save_policy(selection.last.policy, folder.path / LAST_POLICY_FILE)
    delivered = selection.choose()
    policy, module = delivered.policy, delivered.entrant.module
    save_policy(policy, folder.path / POLICY_FILE)
    if config.evaluation.deliver == "best":
        save_policy(policy, folder.path / BEST_POLICY_FILE)
    elif best := race.best_so_far():
        save_policy(
            best.policy, folder.path / BEST_POLICY_FILE, best.validations.candidates[0]["state"]
        )
    standings = _standings(race, selection, delivered, rules) if race.names else None
    simulator = module.simulator.for_evaluation()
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
    if standings:
        figures["race"] = race_figure(standings, title(config.objective, config.alpha))
    pictures.publish(figures, progress.episodes)

    probabilities = (np.arange(_STORED_QUANTILES) + 0.5) / _STORED_QUANTILES
    returns = {
        name: [float(f"{value:.6g}") for value in np.quantile(values, probabilities)]
        for name, values in shown.items()
    }
    write_json(folder.samples, {"returns": returns, "traces": traces}, indent=None)
    results = {
        **evaluation.results,
        "train_episodes": progress.episodes,
        "train_steps": progress.env_steps,
        **cost,
        "delivered_episodes": delivered.episodes,
        "still_improving": not (delivered.entrant.converged or delivered.entrant.left)
        and module.validations.still_improving(module.progress.episodes),
        **({"race": standings} if standings else {}),
    }
    if module.simulator.for_validation() is not module.simulator:
        results["validation"] = _validate_beside_rules(module, policy, rules, config, results)
    failed = learning_failed(config, results, metrics["train/quantile"])
    hidden = module.task.hidden_by_discount(module.collector.episode_length)
    advice = [failed, rule_won(results, folder), next_step(config, results), hidden]
    results["advice"] = list(filter(None, advice))
    if config.assumed:
        results["advice"].append(assumed_note(config))
    if results["still_improving"]:
        larger = f"episodes={2 * progress.episodes}"
        if config.episodes is None:
            larger = f"max_steps={2 * race.budget}"
        go_on = f"Go on with: {folder.resume_command} {larger}"
        results["advice"].append(f"The run was still improving when its budget ended. {go_on}")
    write_json(folder.results, results)
    return results


def _standings(
    race: Race, selection: Selection, delivered: Finalist, rules: dict[str, Rule]
) -> dict[str, Any]:
    """`race` in the results."""
    entrants = {
        own.name: {
            "steps": own.module.progress.env_steps,
            "episodes": own.module.progress.episodes,
            "scores": [score for *_, score in own.scores],
            "validated_at": [steps for steps, *_ in own.scores],
            "left": own.left,
            **({"error": own.error} if own.error else {}),
        }
        for own in race.entrants
        if own.module.warmed_up or own.error or not own.after
    }
    scores, rule = selection.against_rules(delivered.policy, rules)
    return {
        "winner": rule or delivered.entrant.name,
        "delivered": delivered.entrant.name,
        "entrants": entrants,
        "baselines": scores,
        "stayed_out": race.stayed_out,
    }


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
