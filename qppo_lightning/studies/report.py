"""One HTML page that compares runs and opens offline."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qppo_lightning.errors import InputError
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.race import race_figure
from qppo_lightning.figures.returns import frontier_figure, kde_figure
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.io.text import number
from qppo_lightning.runs.limit_summary import limit_name
from qppo_lightning.runs.summary import (
    conclusion,
    interval_text,
    race_sentences,
)
from qppo_lightning.runs.summary import title as measure_title
from qppo_lightning.studies.collection import Group, collect, labels, problem_of
from qppo_lightning.studies.pages import TEMPLATES, Gallery, write_page
from qppo_lightning.studies.results import across_seeds, against, best_baseline
from qppo_lightning.studies.seeds import mean_and_margin

_POLICIES_IN_A_ROW = 4


@long_step("Writing the report")
def write_report(folders: Sequence[Path], out: Path | None, figures: Path | None = None) -> None:
    """Write the page to `out`, and with `figures` each of its figures as PDF and PNG."""
    groups, left_out = collect(folders)
    if not (groups or left_out):
        raise InputError(f"There are no runs under {', '.join(map(str, folders))}.")
    gallery = Gallery(figures)
    problems = [
        _problem(members, gallery)
        for members in _split(groups, lambda own: repr(problem_of(own.settings)))
    ]
    runs = sum(len(group.runs) for group in groups)
    if out:
        write_page(out, TEMPLATES / "report.html", problems=problems, left_out=left_out, runs=runs)


def _split(groups: Sequence[Group], key: Any) -> list[list[Group]]:
    parts = defaultdict(list)
    for group in sorted(
        groups, key=lambda g: (g.settings["env"], g.settings["alpha"], g.settings["algo"])
    ):
        parts[key(group)].append(group)
    return list(parts.values())


def _problem(groups: list[Group], gallery: Gallery) -> dict[str, Any]:
    first = groups[0]
    name = first.settings["env"]
    changes = {k: v for k, v in first.changes().items() if k.startswith(("env.", "discount"))}
    if file := first.settings.get("env.file"):
        changes["env.file"] = file
    names, sections = dict(zip(groups, labels(groups), strict=True)), []
    for members in _split(groups, lambda group: group.settings["alpha"]):
        named = {names[group]: group for group in members}
        alpha = members[0].settings["alpha"]
        sections.append({"alpha": alpha, **_section(named, f"{name} alpha {alpha:g}", gallery)})
    tradeoff = _tradeoff(names, gallery) if len(sections) > 1 else None
    note = first.runs[0].results.get("holdout", {}).get("note")
    shown = {"sections": sections, "tradeoff": tradeoff, "frontiers": _frontiers(groups, gallery)}
    return {"name": name, "changes": changes, "note": note, **shown}


def _tradeoff(names: dict[Group, str], gallery: Gallery) -> dict[str, Any]:
    """Every policy's mean against its CVaR at one level, whatever alpha it trained for."""
    level = min((group.settings["alpha"] for group in names), key=lambda own: abs(own - 0.1))
    points: dict[str, dict[float, tuple[float, float, bool]]] = defaultdict(dict)
    for group, label in names.items():
        quantiles = np.mean([run.samples["returns"]["policy"] for run in group.runs], 0)
        tail = quantiles[: max(round(level * len(quantiles)), 1)].mean()
        points[label][group.settings["alpha"]] = (tail, group.figure("mean").mean(), True)
    figure = frontier_figure(points, f"CVaR at {level:g}", "Mean", prefix="α=")
    caption = (
        "Each point is the policy trained for one α, averaged over seeds. All are measured alike."
    )
    return gallery.add(figure, f"{next(iter(names)).settings['env']} mean against tail", caption)


def _frontiers(groups: list[Group], gallery: Gallery) -> list[dict[str, Any]]:
    """A figure for each objective and limited measure that was run at several bounds."""
    points: Any = defaultdict(lambda: defaultdict(dict))
    for group in groups:
        if limit := (results := group.runs[0].results).get("limit"):
            objective = results["objective"]
            objective += f" at {results['alpha']:g}" * (objective != "mean")
            changes = [
                f"{k}={v}" for k, v in group.changes().items() if k.startswith(("algo.", "policy."))
            ]
            label = " ".join([group.settings["algo"], *changes])
            line = points[limit_name(limit), objective][label]
            line[limit.get("floor", limit.get("ceiling"))] = (
                group.figure("limit", "value").mean(),
                group.figure("objective_value").mean(),
                group.figure("limit", "met").all(),
            )
    caption = "Each point is one bound, as labelled. It is hollow if any seed missed that bound."
    return [
        gallery.add(
            frontier_figure(lines, *titles), f"{groups[0].settings['env']} frontier", caption
        )
        for titles, lines in points.items()
        if any(len(line) > 1 for line in lines.values())
    ]


def _section(named: dict[str, Group], title: str, gallery: Gallery) -> dict[str, Any]:
    """The table and figures of one environment at one alpha."""
    rows = [_row(label, group) for label, group in named.items()]
    # Baselines are fitted to the objective, so each objective has its own.
    by_objective = _split(list(named.values()), lambda group: group.settings["objective"])
    references = [max(members, key=lambda group: len(group.runs)) for members in by_objective]
    for group in references:
        fitted = f" (for {group.settings['objective']})" if len(references) > 1 else ""
        first, *others = (run.results["baselines"] for run in group.runs)
        rules = [rule for rule in first if all(rule in other for other in others)]
        rows += [_row(rule + fitted, group, "baselines", rule) for rule in rules]

    def pooled(group: Group, actor: str) -> np.ndarray:
        return np.concatenate([run.samples["returns"][actor] for run in group.runs])

    returns = {label: pooled(group, "policy") for label, group in named.items()}
    traces = {label: group.runs[0].samples["traces"]["policy"] for label, group in named.items()}
    for rule, trace in list(references[0].runs[0].samples["traces"].items())[1:]:
        returns[rule], traces[rule] = pooled(references[0], rule), trace
    curves = {label: [run.curves for run in group.runs] for label, group in named.items()}
    alpha = references[0].settings["alpha"]
    figures = [
        gallery.add(
            curves_figure(curves),
            f"{title} learning curves",
            "The sampled policy in training, smoothed. Bands are 95% intervals across seeds.",
        ),
        gallery.add(
            kde_figure(returns, alpha),
            f"{title} returns",
            "The deterministic policy on fresh episodes, over all seeds.",
        ),
    ]
    for label, group in named.items():
        if race := (run := group.runs[0]).results.get("race"):
            figure = race_figure(race, measure_title(run.results["objective"], alpha))
            caption = f"The race of {label}, seed {run.seed}. A cross marks where an entrant left."
            figures.append(gallery.add(figure, f"{title} race", caption))
    for start in range(0, len(traces), _POLICIES_IN_A_ROW):
        part = dict(list(traces.items())[start : start + _POLICIES_IN_A_ROW])
        caption = "The policy of each group's lowest seed, all on the same episode."
        figures.append(gallery.add(episode_figure(part), f"{title} policies", caption))
    settings = {label: group.changes() for label, group in named.items()}
    verdicts = [
        f"{label}, seed {run.seed}. {sentence}"
        for label, group in named.items()
        for run in group.runs
        for sentence in [*race_sentences(run.results), *conclusion(run.results)]
    ]
    return {"rows": rows, "figures": figures, "settings": settings, "verdicts": verdicts}


def _row(label: str, group: Group, *where: str) -> dict[str, Any]:
    quantile, margin = mean_and_margin(group.figure(*where, "quantile"))
    figures = group.figure(*where)[0]
    if margin is not None:  # more seeds do not bound what the episodes cannot
        figures = {**figures, "quantile_ci": [quantile - margin, quantile + margin]}
    cells = [number(quantile), interval_text(figures)]
    cells += [number(group.figure(*where, key).mean()) for key in ("mean", "cvar")]
    plain = [seed.get("undiscounted_mean") for seed in group.figure(*where)]
    cells.append("" if None in plain else number(np.mean(plain)))
    cells.append(number(across_seeds(group, *where)["iqm"]))
    if where:
        cells += ["", "", ""]
    else:
        improves = against(group, best_baseline(group)).get("probability_of_improvement")
        cells.append("" if improves is None else f"{improves:.2f}")
        cells.append(number(group.figure("sampled", "quantile").mean()))
        cells.append(f"{group.figure('train_seconds').mean():.0f}")
    return {"label": label, "seeds": len(group.runs), "cells": cells, "baseline": bool(where)}
