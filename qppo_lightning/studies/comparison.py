"""Two runs, or two groups of seeds, on common scenarios (`qppo compare`)."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

from qppo_lightning.config.parse import check_keys, flatten
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import Trust
from qppo_lightning.envs.seeding import Stream, seed_globals
from qppo_lightning.errors import InputError
from qppo_lightning.evaluation.episodes import overlap_of, play
from qppo_lightning.evaluation.repeats import Sample
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import FEWEST_INDEPENDENT, compare, degrees_of_freedom
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import COMPARE_KEYS, names_to_settings, require_trust, stored_config
from qppo_lightning.runs.trained import Trained, objective_of, open_trained
from qppo_lightning.studies import seeds
from qppo_lightning.studies.collection import Group, problem_of
from qppo_lightning.studies.results import finished_groups

PathLike = str | os.PathLike[str]
_RESAMPLES = 200
_OWN_SCENARIOS = 2**21  # a part of the evaluation stream that no run's results have used


def compare_runs(
    a: PathLike,
    b: PathLike,
    *,
    env: Any = None,
    objective: Objective | str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """A against B, as `qppo compare` prints it. Each is a run, or a folder of its seeds.

    Every policy plays the same fresh episodes. Between groups, the interval counts both the noise
    of those episodes and that of the seeds.
    """
    env, own_objective = names_to_settings(settings, env, objective)
    check_keys("compare", settings := flatten(settings), *COMPARE_KEYS)
    groups = [_one_group(Path(path).expanduser()) for path in (a, b)]
    _check_comparable(groups, {*settings, *["objective"] * bool(own_objective)})
    judged: dict[str, Any] = {
        key: settings.pop(key) for key in ("objective", "alpha", "seed") if key in settings
    }
    if "episodes" in settings:
        judged["evaluation.episodes"] = settings.pop("episodes")
    first = RunFolder(groups[0].runs[0].path)
    measure = {key: own for key, own in judged.items() if key != "objective"}
    task = stored_config(first, {"seed": 0, **measure}, training=False)
    task.objective = str(judged.get("objective", task.objective))
    if ":" in task.objective and not own_objective:  # it is imported, so it must be trusted
        require_trust(first, task, Trust({**settings, **judged}), "objective")

    returns, overlap = list[torch.Tensor](), math.inf
    for run in (*groups[0].runs, *groups[1].runs):
        with open_trained(
            "Comparing", RunFolder(run.path), dict(settings), env, own_objective, {}
        ) as own:
            sample, shared = _play(own, task)
        returns.append(sample)
        overlap = min(overlap, shared)
    ours, theirs = torch.stack(returns).split([len(group.runs) for group in groups])
    found = judge_groups(ours, theirs, objective_of(task, own_objective), overlap)
    return {"objective": task.objective, "alpha": task.alpha, "episodes": ours.shape[1], **found}


def _play(run: Trained, task: RunConfig) -> tuple[torch.Tensor, float]:
    """A policy's returns, and how many of them share their data."""
    actor, count = (
        greedy_actor(run.policy, run.tested),
        task.evaluation.final_size(run.tested.horizon, task),
    )

    def play_part(size: int, part: int, watch: Any) -> dict[str, torch.Tensor]:
        return play(
            run.tested, actor, task, size, Stream.EVALUATION, "cpu", _OWN_SCENARIOS + part, watch
        )

    seed_globals(task.seed)
    sample, facts = Sample(play_part, count), run.tested.describe()
    overlap = overlap_of(facts, count) if "holdout" in facts else count / sample.independent()
    return sample.totals["return"].double(), overlap


def judge_groups(
    a: torch.Tensor, b: torch.Tensor, objective: Objective, overlap: float = 1
) -> dict[str, Any]:
    """Each is [seed, episode]. `overlap` neighbouring episodes share their data."""
    ours, theirs = (objective.value(own.T).numpy() for own in (a, b))
    independent = a.shape[1] / overlap
    if len(a) == len(b) == 1:
        interval = compare(a[0], b[0], objective, overlap).interval
    else:

        def lead(episodes: np.ndarray) -> float:
            return float(
                objective.value(a.T[episodes]).mean() - objective.value(b.T[episodes]).mean()
            )

        options = {"n_resamples": _RESAMPLES, "method": "percentile", "random_state": 0}
        resampled = stats.bootstrap((np.arange(a.shape[1]),), lead, vectorized=False, **options)
        error, freedom = (
            resampled.standard_error * overlap**0.5,
            degrees_of_freedom(objective, independent, overlap),
        )
        interval = seeds.difference_interval(ours, theirs, error, freedom)
    too_few, (low, high) = independent < FEWEST_INDEPENDENT, interval
    return {
        "difference": float(ours.mean() - theirs.mean()),
        "interval": [low, high],
        "verdict": "level" if too_few or low <= 0 <= high else "better" if low > 0 else "worse",
        "too_few": too_few,
        "probability_of_improvement": seeds.probability_of_improvement(ours, theirs),
        **{
            name: {
                "seeds": len(own),
                "value": float(own.mean()),
                "iqm": float(seeds.interquartile_mean(own)),
                "values": own.tolist(),
            }
            for name, own in (("a", ours), ("b", theirs))
        },
    }


def _one_group(folder: Path) -> Group:
    first, *others = finished_groups([folder])
    if others:
        keys = _differing(first.settings, others[0].settings)
        raise InputError(
            f"The runs under {folder} differ in more than the seed: {keys}. Give a folder that "
            "holds the seeds of one setting."
        )
    return first


def _check_comparable(groups: list[Group], given: set[str]) -> None:
    a, b = (group.settings for group in groups)
    problems = [{k: v for k, v in problem_of(own).items() if k != "env.forecast"} for own in (a, b)]
    if keys := _differing(*problems):
        raise InputError(f"The runs are of different problems: {keys}.")
    measured = {"objective", "alpha", *["mean_weight"] * (a["objective"] == "mean_cvar")} - given
    if keys := _differing(*({key: own[key] for key in sorted(measured)} for own in (a, b))):
        raise InputError(
            f"The runs are of different measures: {keys}. "
            "To judge both on one, give objective= and alpha=."
        )


def _differing(a: dict[str, Any], b: dict[str, Any]) -> str:
    keys = [key for key in {**a, **b} if a.get(key) != b.get(key)]
    return ", ".join(f"{key} is {a.get(key)} against {b.get(key)}" for key in keys[:3])
