"""A walk's figures, and its verdict, which is reached as that of an evaluation is."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.backtest.walk_forward import BY_AUTO, BY_BASE
from qppo_lightning.applications.historical import BacktestReport, HistoricalEnv, StepLog
from qppo_lightning.config.run import RunConfig
from qppo_lightning.evaluation.episodes import overlap_of
from qppo_lightning.evaluation.verdict import LimitOutcomes, Outcomes, best_baseline, judge
from qppo_lightning.risk.comparison import block_length
from qppo_lightning.risk.limits import make_limits
from qppo_lightning.risk.objectives import make_objective

_MOST_WINDOWS = 20_000
_NO_RULES = ("policy", BY_AUTO, BY_BASE)


def judge_walk(
    whole: HistoricalEnv, config: RunConfig, logs: dict[str, StepLog], rows: range, bases: list[str]
) -> tuple[dict[str, Any], BacktestReport]:
    """The content of `backtest.json`, but for the folds, and what the report shows.

    `bases` are the rules that the folds corrected.
    """
    objective = make_objective(config.judged_on, config.alpha, config.mean_weight)
    measures = {
        name: make_objective(name, config.alpha, 1) for name in ("mean", "quantile", "cvar")
    }
    limited = _under_limit(whole, config, logs, rows)

    def best_rule(gains: dict[str, np.ndarray]) -> str:
        rules = {name: torch.tensor(own) for name, own in gains.items() if name not in _NO_RULES}
        return best_baseline(objective, rules, limited)

    report = whole.report(logs, rows, best_rule, config.alpha)
    gains = {name: torch.tensor(own) for name, own in report.gains.items()}
    outcomes, actors = Outcomes(gains, report.overlap), {}
    for name, own in gains.items():
        figures: dict[str, Any] = {key: float(value) for key, value in report.figures[name].items()}
        for key, measure in {**measures, "objective_value": objective}.items():
            figures[key] = float(measure.value(own))
        if limited:
            figures.update(limited.figures(name))
        if name != "policy":
            figures["policy_minus_rule"] = {
                key: judge(measure, outcomes, name) for key, measure in measures.items()
            }
        actors[name] = figures
    policy, auto, best = actors.pop("policy"), actors.pop(BY_AUTO), best_rule(report.gains)
    actors.pop(BY_BASE, None)
    auto["comparison"] = {
        "baseline": best,
        **judge(
            objective, Outcomes({"policy": gains[BY_AUTO], best: gains[best]}, report.overlap), best
        ),
    }
    results = {
        "env": config.env_name,
        "objective": config.judged_on,
        "alpha": config.alpha,
        "first_date": whole.table.date(whole.training_rows.stop),
        "last_date": whole.table.date(-1),
        "measured": report.meaning,
        "overlap": report.overlap,
        "block": block_length(len(gains["policy"]), report.overlap),
        "limited": limited is not None,
        **(limited.figures("policy") if limited else {}),
        "policy": policy,
        "auto": auto,
        "baselines": actors,
        "comparison": {"baseline": best, **judge(objective, outcomes, best, limited)},
        **report.tables,
    }
    if bases:
        gain = judge(objective, outcomes, BY_BASE if BY_BASE in gains else bases[0], limited)
        results["base_rule"] = {"name": " or ".join(bases), **gain}
    return results, report


def _under_limit(
    whole: HistoricalEnv, config: RunConfig, logs: dict[str, StepLog], rows: range
) -> LimitOutcomes | None:
    """The limited total of each window of the walk, as training defines it."""
    if not (limits := make_limits(config)):
        return None
    tested = whole.for_evaluation()
    totals: dict[str, list[Tensor]] = {}
    for name, log in logs.items():
        windows = tested.cut_windows(log, rows, _MOST_WINDOWS)
        rewards = windows["next", "reward"]  # [window, step]
        returns = rewards @ config.discount ** torch.arange(rewards.shape[1]).to(rewards)
        totals[name] = limits.totals({"return": returns, **tested.metrics(windows)})
    return LimitOutcomes(limits, totals, overlap_of(tested.describe(), len(returns)))
