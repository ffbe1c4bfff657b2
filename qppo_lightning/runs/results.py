"""The end of a run: the policy, its evaluation and the final pictures."""

from __future__ import annotations

from typing import Any

import numpy as np

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule
from qppo_lightning.evaluation import evaluate_policy, trace_episode
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.files import write_json
from qppo_lightning.policies.storage import POLICY_FILE, save_policy
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.seeding import seed_globals
from qppo_lightning.tracking.pictures import Pictures

_STORED_QUANTILES = 1_000


def write_results(
    module: Algorithm[Any],
    rules: dict[str, Rule],
    config: RunConfig,
    folder: RunFolder,
    pictures: Pictures,
    train_seconds: float,
) -> dict[str, Any]:
    """`results.json` comes last: a folder that has it is complete."""
    policy, simulator = module.policy.cpu(), module.simulator.for_evaluation()
    save_policy(policy, folder.path / POLICY_FILE)
    seed_globals(config.seed)
    evaluation = evaluate_policy(simulator, policy, rules, config, config.evaluation.episodes)
    traces = trace_episode(simulator, policy, rules, config)
    shown = {name: values for name, values in evaluation.returns.items() if name != "sampled"}
    figures = {
        "return_kde": kde_figure(shown, config.alpha),
        "policy": episode_figure(traces),
        "learning_curves": curves_figure({config.algo_name: [folder.read_metrics()]}),
    }
    pictures.publish(figures, module.progress.episodes)

    levels = (np.arange(_STORED_QUANTILES) + 0.5) / _STORED_QUANTILES
    returns = {
        name: [float(f"{value:.6g}") for value in np.quantile(values, levels)]
        for name, values in shown.items()
    }
    write_json(folder.samples, {"returns": returns, "traces": traces}, indent=None)
    results = {
        **evaluation.results,
        "train_episodes": module.progress.episodes,
        "train_steps": module.progress.env_steps,
        "train_seconds": round(train_seconds, 3),
    }
    write_json(folder.results, results)
    return results
