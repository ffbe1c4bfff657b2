"""A finished run, and its results as people read them. Imports no torch."""

import dataclasses
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qppo_lightning.config.run import RunConfig
from qppo_lightning.io.text import number, span
from qppo_lightning.runs.limit_summary import by_limits, limit_cell, limit_sentences, limits_of

Rows = tuple[list[str], list[list[str]]]
"""A header and the rows below it."""
_COMMON = (
    *("alpha", "episodes", "objective_value", "comparison", "limit", "limits"),
    "quantile",
    *(f"{key}_ci{end}" for key in ("quantile", "mean", "cvar") for end in ("", "_unbounded")),
    *("undiscounted_quantile", "undiscounted_mean"),
)
_ONE_EPISODE = (
    "Every episode was the same, so the figures rest on one episode. They are exact if the problem "
    "has no chance in it, and say nothing of other data if it replays one history."
)
_VERDICTS = {
    "better": "better than",
    "level": "no significant difference from",
    "worse": "WORSE than",
}


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run. Under torchrun, only rank zero has a path and results."""

    path: Path
    config: RunConfig
    results: dict[str, Any]


def print_run(run: Run) -> None:
    """Print the policy beside the baselines, the trained objective first, and the verdict."""
    results, config = run.results, run.config
    if not results:  # not rank zero
        return
    for line in race_sentences(results):
        print(line)
    print_table(*_table(results, config.algo_name, config.discount))
    for line in [*conclusion(results), *results.get("advice", ())]:
        print(line)
    print(_method(results, config))
    if (delivered := results.get("delivered_episodes")) == 0 and config.init:
        print("Training did not improve on the initial policy, so that one is delivered.")
    elif delivered and delivered != results["train_episodes"] and not config.is_race:
        print(f"The policy from episode {delivered:,} validated best, and is the one delivered.")
    if holdout := results.get("holdout"):
        print(holdout["note"])
    print(f"Run folder: {run.path}")


def race_sentences(results: dict[str, Any]) -> list[str]:
    """Who won the race, and who failed in it."""
    if (race := results.get("race")) is None:
        return []
    name, entrants = race["delivered"], race["entrants"]
    share = f"{entrants[name]['steps'] / results['train_steps']:.0%} of the steps"
    won = f"{name} won the race of {', '.join(entrants)}, and took {share}."
    if race["winner"] != name:
        so = " on one episode" if rests_on_one_episode(results) else ", so prefer it to the policy"
        won = f"The baseline {race['winner']} won the race{so}. The best learner was {name}."
    return [won, *(f"{n} failed: {own['error']}" for n, own in entrants.items() if "error" in own)]


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """The first row, which is the policy's, is bold."""
    table, console = Table(box=box.SIMPLE_HEAD), Console()
    table.add_column(header[0], no_wrap=True)
    for name in header[1:]:
        table.add_column(Text(name), justify="right")
    for index, row in enumerate(rows):
        table.add_row(*map(Text, row), style=None if index else "bold")
    console.width = max(console.width, 190)
    console.print(table)


def conclusion(results: dict[str, Any]) -> list[str]:
    """The sentences on the limits, on a corrected rule and on the best baseline."""
    one_episode = _ONE_EPISODE if rests_on_one_episode(results) else None
    sentences = [
        one_episode,
        *limit_sentences(results),
        _fill_rate(results),
        _base_rule(results),
        verdict(results),
    ]
    return list(filter(None, sentences))


def _fill_rate(results: dict[str, Any]) -> str | None:
    figures = results.get("policy", results)  # a backtest nests them
    if (asked := figures.get("fill_rate_asked")) is None:
        return None
    reached = figures.get("fill_rate_where_asked", figures["fill_rate"])
    outcome = (
        "MISSED" if reached < asked - 0.01 else "met" if reached >= asked else "met within a point"
    )
    return f"Fill rate: {outcome}. The policy serves {reached:.1%}, where {asked:.1%} was asked."


def _base_rule(results: dict[str, Any]) -> str | None:
    if (found := results.get("base_rule")) is None:
        return None
    opening = f"The run began from the rule {found['name']}"
    if found.get("tied"):
        return f"{opening}. No correction improved on it, so the policy is level with that rule."
    return (
        f"{opening}, and learned a correction. Its gain in "
        f"{title(results['objective'], results['alpha'])} over that rule is "
        f"{number(found['difference'])} ({_doubt(found)})."
    )


def _doubt(comparison: dict[str, Any]) -> str:
    if comparison["too_few"]:
        return "on too few independent episodes to tell"
    return f"95% interval {span(comparison['interval'])}"


def verdict(results: dict[str, Any]) -> str | None:
    """The comparison with the best baseline, as a sentence."""
    if (found := results.get("comparison")) is None:
        return None
    opening = f"Verdict: {_VERDICTS[found['verdict']]} the best baseline, {found['baseline']}."
    if rests_on_one_episode(results) and not found.get("tied"):
        return (
            f"No verdict. On that episode, the policy differs from the best baseline, "
            f"{found['baseline']}, by {number(found['difference'])}."
        )
    if found.get("by_limit"):
        baseline = results["baselines"][found["baseline"]]
        reason = by_limits(found["verdict"], limits_of(results), limits_of(baseline))
        return f"{opening} {reason}."
    if found["interval"] == [0, 0]:
        measure = title(results["objective"], results["alpha"])
        tied = f"Verdict: exactly tied with the best baseline, {found['baseline']}."
        if found["baseline"] == results.get("base_rule", {}).get("name"):
            return tied
        value = results.get("policy", results)["objective_value"]  # a backtest nests it
        return (
            f"{tied} Both have a "
            f"{measure} of {number(value)}, so either both are at the "
            "optimum, or learning failed."
        )
    return (
        f"{opening} The difference in {title(results['objective'], results['alpha'])} is "
        f"{number(found['difference'])} ({_doubt(found)})."
    )


def rests_on_one_episode(results: dict[str, Any]) -> bool:
    return results.get("independent_episodes") == 1 and "holdout" not in results


def _method(results: dict[str, Any], config: RunConfig) -> str:
    episodes = f"{results['episodes']:,} fresh episodes of {config.env_name}"
    independent = results.get("independent_episodes", results["episodes"])
    if independent < results["episodes"] and "holdout" not in results:
        episodes = (
            f"{results['episodes']:,} episodes of {config.env_name}, which repeat "
            f"{independent:,} independent one{'s' * (independent > 1)}"
        )
    device = results.get("device_name", results.get("device"))
    return (
        f"{'Discounted return' if config.discount < 1 else 'Return'} on {episodes}, after "
        f"{results['train_episodes']:,} training episodes in {results['train_seconds']:.0f} s"
        + (f" on {device}." if device else ".")
    )


def interval_text(figures: dict[str, Any], measure: str = "quantile") -> str:
    """An end that the sample is too small to bound is named as such."""
    ends = zip(("lower", "upper"), figures[f"{measure}_ci"], strict=True)
    open_ends = figures.get(f"{measure}_ci_unbounded", ())
    if len(open_ends) == 2:
        return "unbounded"
    return " to ".join("unbounded" if end in open_ends else number(value) for end, value in ends)


def _table(results: dict[str, Any], algo: str, discount: float) -> Rows:
    trained = results.get("objective", "quantile")
    keys = ["quantile", "quantile_ci", *(key for key in results["sampled"] if key not in _COMMON)]
    keys += ["undiscounted_mean"] * (discount < 1 and "undiscounted_mean" in results)
    titles = {key: title(key, results["alpha"]) for key in keys}
    if trained != "quantile":
        titles.pop(trained, None)
        interval = {f"{trained}_ci": "95% interval"} if f"{trained}_ci" in results else {}
        titles = {"objective_value": title(trained, results["alpha"]), **interval, **titles}
    if limits_of(results):
        titles["limit"] = "limit"
    actors = {algo: results, f"{algo}, sampled": results["sampled"]}
    rows = [
        [name, *(_cell(figures, key) for key in titles)]
        for name, figures in [*actors.items(), *results["baselines"].items()]
    ]
    header = ["Policy", *titles.values()]
    if (validation := results.get("validation")) and not results.get("holdout", {}).get(
        "trained_rows"
    ):
        header.append(f"{title(trained, results['alpha'])} in validation")
        for row, name in zip(rows, ["policy", None, *results["baselines"]], strict=True):
            row.append(number(validation["scores"][name]) if name in validation["scores"] else "")
    return header, rows


def _cell(figures: dict[str, Any], key: str) -> str:
    if key == "limit":
        return limit_cell(figures)
    return (
        interval_text(figures, key[:-3])
        if key in _COMMON and key.endswith("_ci")
        else number(figures[key])
    )


def title(key: str, alpha: float) -> str:
    titles = {"quantile": f"{alpha:g}-quantile", "quantile_ci": "95% interval", "cvar": "CVaR"}
    titles["sharpe_ratio"] = "Sharpe ratio"
    return titles.get(key, key.rpartition(":")[2].replace("_", " "))
