"""A backtest for people: in the terminal, as an HTML page, and in W&B."""

import sys
from pathlib import Path
from typing import Any

from qppo_lightning.applications.backtest.walk_forward import BY_AUTO
from qppo_lightning.applications.historical import BacktestReport
from qppo_lightning.config.run import RunConfig
from qppo_lightning.figures.style import render
from qppo_lightning.io.files import write_atomically
from qppo_lightning.io.text import number, span
from qppo_lightning.runs.identity import learning_settings, run_identity
from qppo_lightning.runs.limit_summary import limit_cell
from qppo_lightning.runs.summary import Rows, conclusion, print_table, title
from qppo_lightning.studies.pages import Gallery, write_page
from qppo_lightning.tracking.wandb_log import WandbLog

_HIDDEN = ("objective_value", "policy_minus_rule", "comparison", "limit", "limits", "total_return")
_MOST_ROWS = 100


def publish(
    folder: Path, config: RunConfig, results: dict[str, Any], report: BacktestReport
) -> None:
    """Write `report.html` and the figures, and log them to W&B with the series and the results."""
    tables = {
        "The policy beside the rules": _figures(results),
        "The policy minus each rule": _differences(results),
    }
    for key in (*report.tables, "folds"):
        if rows := results[key]:
            shown = [name for name in rows[0] if name != "run"]
            cells = [[_cell(row[name]) for name in shown] for row in rows[:_MOST_ROWS]]
            header = [title(name, config.alpha) for name in shown]
            cut = f": the first {_MOST_ROWS}; backtest.json has all" * (len(rows) > _MOST_ROWS)
            tables[key.replace("_", " ").capitalize() + cut] = header, cells
    gallery, figures, paths = Gallery(None), [], {}
    for name, (figure, caption) in report.pictures.items():
        figures.append(gallery.add(figure, name, caption))
        paths[name] = folder / "figures" / f"{name}.png"
        write_atomically(paths[name], render(figure))
    given = {k: v for k, v in learning_settings(config.to_dict()).items() if v not in (None, [])}
    write_page(
        folder / "report.html",
        Path(__file__).with_suffix(".html"),
        settings={k: v for k, v in given.items() if k.startswith(("env", "objective", "alpha"))},
        verdict="\n".join([*conclusion(results), *_forecasts(results)]),
        method=_method(results),
        tables=tables,
        figures=figures,
    )

    identity = run_identity(config)
    identity.update(name=f"backtest-{identity['name']}", job_type="backtest")
    log, succeeded = WandbLog(config, folder, identity), False
    try:
        log.log_backtest(
            {name: gains.tolist() for name, gains in report.gains.items()}, results, paths
        )
        succeeded = True
    finally:
        if where := log.close(succeeded):
            print(where, file=sys.stderr)


def print_backtest(results: dict[str, Any]) -> None:
    print_table(*_figures(results))
    page = Path(results["folder"], "report.html")
    print(*conclusion(results), *_forecasts(results), _method(results), f"Report: {page}", sep="\n")


def _forecasts(results: dict[str, Any]) -> list[str]:
    if "forecasts" not in results:
        return []
    names = " or ".join(dict.fromkeys(fold["forecast"] for fold in results["folds"]))
    ours, naive = (
        f"an error of {own['error']:.1f}% and a bias of {own['bias']:+.1f}%"
        for own in results["forecasts"]
    )
    return [f"The forecast, {names}, has {ours}. The seasonal naive one has {naive}."]


def _method(results: dict[str, Any]) -> str:
    folds, dates = len(results["folds"]), f" from {results['first_date']} to {results['last_date']}"
    return (
        f"{folds} fold{'s' * (folds > 1)}{dates * bool(results['first_date'])}, each trained on "
        f"earlier rows alone. The mean, the quantile and CVaR are of {results['measured']}, so "
        f"higher is better. Intervals allow for {results['overlap']} neighbours that share data."
    )


def _figures(results: dict[str, Any]) -> Rows:
    actors = {"policy": results["policy"], BY_AUTO: results["auto"], **results["baselines"]}
    keys = [key for key in results["policy"] if key not in _HIDDEN and not key.startswith("row_")]
    rows = [[name, *(number(own[key]) for key in keys)] for name, own in actors.items()]
    header = ["Policy", *(title(key, results["alpha"]) for key in keys)]
    if results["limited"]:
        header.append("limit")
        rows = [[*row, limit_cell(own)] for row, own in zip(rows, actors.values(), strict=True)]
    return header, rows


def _differences(results: dict[str, Any]) -> Rows:
    found = {name: own["policy_minus_rule"] for name, own in results["baselines"].items()}
    keys = list(next(iter(found.values())))
    rows = [
        [name, *(f"{number(own[k]['difference'])} ({span(own[k]['interval'])})" for k in keys)]
        for name, own in found.items()
    ]
    return ["Rule", *(f"{title(key, results['alpha'])} (95% interval)" for key in keys)], rows


def _cell(value: object) -> str:
    return number(value) if isinstance(value, float) else "" if value is None else str(value)
