"""The tables and figures that `make reproduce` writes into the docs."""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.pages import ROOT, table, write_block
from benchmarks.targets import TARGETS
from qppo_lightning import evaluate
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import parse_words
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.figures.style import render
from qppo_lightning.io.files import write_atomically
from qppo_lightning.io.text import number
from qppo_lightning.runs.identity import fingerprint, learning_settings
from qppo_lightning.runs.summary import verdict
from qppo_lightning.studies.collection import Group, StoredRun, collect
from qppo_lightning.studies.seeds import mean_and_margin

THREE = ("ppo", "qppo", "qppo_gae")
FIVE = ("reinforce", "ppo", "qpo", "qppo", "spsa")
# The paper's table of single-echelon results: the 0.1-quantile and the mean of PPO, then of QPPO.
PAPER = {
    "inventory_uniform": ((105.93, 131.55), (109.45, 130.81)),
    "inventory_merton": ((136.71, 166.44), (155.28, 165.50)),
    "inventory_periodic env.demand.noise_max=6": ((142.40, 160.49), (148.56, 158.81)),
}
ON_SALE = [f"inventory_{demand} env.charge_on_sale=true" for demand in ("merton", "periodic")]
INVENTORIES = [env for env in TARGETS if "inventory" in env]
RUN_DOWN = ("inventory_merton", "inventory_periodic")
"""Where a policy gains by running the stock down at the horizon. The README marks them."""
FIGURES = ("quantile", "mean", "cvar")
TITLES = ["Quantile", "Mean", "CVaR"]


class NotRun(Exception):
    """A table needs runs that were not made."""


class Studies:
    """The seeds of a setting, looked up by the words that trained it."""

    def __init__(self, folder: Path) -> None:
        self.groups = {fingerprint(group.settings): group for group in collect([folder])[0]}

    def __call__(self, env: str, algo: str, *words: str) -> Group:
        config = load_config(parse_words([*f"env={env}".split(), f"algo={algo}", *words]))
        if (group := self.groups.get(fingerprint(learning_settings(config.to_dict())))) is None:
            raise NotRun
        return group


def cell(group: Group, *keys: str) -> str:
    mean, margin = mean_and_margin(group.figure(*keys))
    return number(mean) + (f" ± {number(margin)}" if margin and keys[-1] == "quantile" else "")


def cells(group: Group, *where: str) -> list[str]:
    return [cell(group, *where, key) for key in FIGURES]


def rules(group: Group) -> list[str]:
    return list(group.runs[0].results["baselines"])


def best_rule(group: Group) -> str:
    return max(rules(group), key=lambda rule: group.figure("baselines", rule, "quantile").mean())


def with_rules(groups: dict[str, Group]) -> list[list[str]]:
    first = groups["qppo"]
    rows = [[f"`{name}`", *cells(group)] for name, group in groups.items()]
    return rows + [[rule, *cells(first, "baselines", rule)] for rule in rules(first)]


def kept(path: Path, measure: Callable[[], Any]) -> Any:
    """A measurement that takes a while is kept beside its run."""
    if not path.exists():
        write_atomically(path, json.dumps(measure()))
    return json.loads(path.read_text())


def on_longer_episodes(run: StoredRun) -> dict[str, Any]:
    """All by the paper's accounting, so that they compare."""
    longer = {"horizon": 4 * run.settings["env.horizon"], "charge_on_sale": False}
    return kept(run.path / "longer.json", lambda: evaluate(run.path, env=longer))


def past_the_horizon(find: Studies, envs: list[str]) -> str:
    rows = []
    for env in envs:
        found = [[on_longer_episodes(run) for run in find(env, algo).runs] for algo in THREE]
        rule = [
            max(results["baselines"].values(), key=lambda r: r["quantile"]) for results in found[1]
        ]
        means = (np.mean([seed["quantile"] for seed in seeds]) for seeds in (*found, rule))
        rows.append([f"`{env}`", *map(number, means)])
    return table(["Environment", *(f"`{algo}`" for algo in THREE), "Best rule"], rows)


def headline(find: Studies) -> str:
    def pair(group: Group, *where: str) -> str:
        return " / ".join(number(group.figure(*where, key).mean()) for key in ("quantile", "cvar"))

    rows = []
    for env in TARGETS:
        group = find(env, "qppo")
        best = best_rule(group)
        learned = [pair(find(env, algo)) for algo in THREE]
        name = f"`{env}`" + " *" * (env in RUN_DOWN)
        rows.append([name, *learned, f"{pair(group, 'baselines', best)} ({best})"])
    return table(["Environment", *(f"`{algo}`" for algo in THREE), "Best classical rule"], rows)


def comparison(find: Studies, envs: list[str]) -> str:
    rows = []
    for env in envs:
        groups = {algo: find(env, algo) for algo in ("ppo", *TARGETS[env])}
        own = [
            [f"`{algo}`", *cells(group), f"{np.median(group.figure('train_seconds')):.0f}"]
            for algo, group in groups.items()
        ]
        rule = best_rule(groups["qppo"])
        own.append([rule, *cells(groups["qppo"], "baselines", rule), ""])
        rows += [[f"`{env}`" if index == 0 else "", *row] for index, row in enumerate(own)]
    return table(["Environment", "Policy", *TITLES, "Seconds"], rows)


def beside_the_paper(find: Studies) -> str:
    rows = []
    for env, published in PAPER.items():
        pairs = list(published)
        for algo in THREE:
            pairs.append([find(env, algo).figure("sampled", key).mean() for key in FIGURES[:2]])
        group = find(env, "qppo")
        by_rule = (
            [group.figure("baselines", r, k).mean() for k in FIGURES[:2]] for r in rules(group)
        )
        pairs.append(max(by_rule))
        rows.append([f"`{env}`", *(f"{q:.1f} / {mean:.1f}" for q, mean in pairs)])
    ours = [f"`{algo}`" for algo in THREE]
    return table(["Demand", "Paper's PPO", "Paper's QPPO", *ours, "Best rule"], rows)


def allocations(find: Studies) -> str:
    rows = []
    for env in ("portfolio3", "portfolio5"):
        for algo, actor in (*((algo, "policy") for algo in THREE), ("qppo", "markowitz")):
            traces = [run.samples["traces"][actor]["Allocation"] for run in find(env, algo).runs]
            weights = np.mean([list(trace.values()) for trace in traces], axis=(0, 2))
            name = f"`{algo}`" if actor == "policy" else actor
            rows.append([f"`{env}`", name, ", ".join(f"{weight:.2f}" for weight in weights)])
    return table(
        ["Environment", "Policy", "Mean weights, from the lowest drift to the highest"], rows
    )


def accuracy_table(groups: dict[str, Group]) -> str:
    rows = [
        [
            name,
            cell(g, "quantile"),
            cell(g, "sampled", "quantile"),
            ", ".join(f"{a:.2f}" for a in g.figure("accuracy")),
        ]
        for name, g in groups.items()
    ]
    return table(["Run", "Quantile", "Sampled quantile", "Accuracy of each seed"], rows)


def pooled(group: Group, actor: str = "policy") -> np.ndarray:
    return np.concatenate([run.samples["returns"][actor] for run in group.runs])


def save(name: str, figure: Figure) -> None:
    write_atomically(ROOT / "docs/figures" / f"{name}.png", render(figure))


def save_curves(name: str, groups: dict[str, Group]) -> None:
    save(
        name, curves_figure({label: [run.curves for run in g.runs] for label, g in groups.items()})
    )


def zero_mean_paper(find: Studies) -> str:
    paper = {algo: find("zero_mean", algo, "preset=paper") for algo in FIVE}
    paper["spsa+"] = find("zero_mean", "spsa", "preset=paper", "algo.plus=true")
    save_curves("zero_mean_paper", paper)
    return accuracy_table(paper)


def zero_mean(find: Studies) -> str:
    envs, algos = ("zero_mean", "zero_mean_hard"), (*FIVE, "qppo_gae")
    return accuracy_table({f"`{env}`, `{algo}`": find(env, algo) for env in envs for algo in algos})


def observing(find: Studies, lines: tuple[str, ...]) -> str:
    groups = {f"env={env}": find(env, "qppo_gae") for env in ("zero_mean", "inventory_uniform")}
    groups.update({line: find(line.removeprefix("env="), "qppo_gae") for line in lines})
    rows = [[f"`{line}`", *cells(groups[line])] for line in sorted(groups)]
    return table(["Settings", *TITLES], rows)


def paper_in_full(find: Studies, envs: tuple[str, ...]) -> str:
    rows = []
    for env, (index, algo) in itertools.product(envs, enumerate(("ppo", "qppo"))):
        group = find(env, algo, "preset=paper")
        published = " / ".join(map(number, PAPER[env][index])) if env in PAPER else ""
        sampled = " / ".join(cells(group, "sampled")[:2])
        minutes = f"{group.figure('train_seconds')[0] / 60:.0f}"
        rows.append([f"`{env}`", f"`{algo}`", published, sampled, *cells(group), minutes])
    return table(["Environment", "Algorithm", "In the paper", "Sampled", *TITLES, "Minutes"], rows)


def real_prices(find: Studies, prices: Path) -> str:
    stocks = {algo: find("portfolio_history", algo, f"env.file={prices}") for algo in THREE}
    results = stocks["qppo"].runs[0].results
    note = f"{results['holdout']['note']} For seed 0 of `qppo`: {verdict(results)}"
    return f"{table(['Policy', *TITLES], with_rules(stocks))}\n\n{note}"


def inventories(find: Studies) -> str:
    save_curves("inventory_curves", {algo: find("inventory_uniform", algo) for algo in THREE})
    return comparison(find, INVENTORIES)


def portfolios(find: Studies) -> str:
    market = {algo: find("portfolio5", algo) for algo in THREE}
    returns = {algo: pooled(group) for algo, group in market.items()}
    returns.update({rule: pooled(market["qppo"], rule) for rule in ("markowitz", "equal_weights")})
    save("portfolio5_returns", kde_figure(returns, 0.1))
    traces = {algo: market[algo].runs[0].samples["traces"]["policy"] for algo in THREE[:2]}
    traces["markowitz"] = market["qppo"].runs[0].samples["traces"]["markowitz"]
    save("portfolio5_policies", episode_figure(traces))
    return comparison(find, ["portfolio3", "portfolio5"])


def write_pages(
    out: Path, prices: Path, observed: tuple[str, ...], in_full: tuple[str, ...]
) -> None:
    """Write each table whose runs lie in `out`."""
    find = Studies(out)
    blocks: dict[str, Callable[[Studies], str]] = {
        "headline": headline,
        "observe": lambda find: observing(find, observed),
        "paper": beside_the_paper,
        "inventory": inventories,
        "past-the-horizon": lambda find: past_the_horizon(find, sorted([*INVENTORIES, *ON_SALE])),
        "portfolio": portfolios,
        "allocations": allocations,
        "paper-in-full": lambda find: paper_in_full(find, in_full),
        "zero-mean-paper": zero_mean_paper,
        "zero-mean": zero_mean,
        "sp500": lambda find: real_prices(find, prices),
    }
    for name, make in blocks.items():
        page = "README.md" if name == "headline" else "docs/results.md"
        try:
            write_block(page, name, make(find))
        except NotRun:
            print(f"The table {name} is left as it was: its runs were not made.")
