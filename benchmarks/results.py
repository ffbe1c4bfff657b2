"""The tables and figures that `make reproduce` writes into the docs."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.pages import ROOT, table, write_block
from benchmarks.targets import EPISODES, TARGETS
from qppo_lightning import Task, evaluate, load_policy
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import parse_words
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.evaluation import play
from qppo_lightning.figures.curves import curves_figure
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.figures.style import render
from qppo_lightning.files import write_atomically
from qppo_lightning.risk import quantile
from qppo_lightning.rollout import greedy_actor
from qppo_lightning.runs.identity import fingerprint, learning_settings
from qppo_lightning.seeding import Stream
from qppo_lightning.studies.collection import Group, StoredRun, collect, mean_and_margin
from qppo_lightning.text import number

THREE = ("ppo", "qppo", "qppo_gae")
FIVE = ("reinforce", "ppo", "qpo", "qppo", "spsa")
# The paper's table of single-echelon results: the 0.1-quantile and the mean of PPO, then of QPPO.
PAPER = {
    "inventory_uniform": ((105.93, 131.55), (109.45, 130.81)),
    "inventory_merton": ((136.71, 166.44), (155.28, 165.50)),
    "inventory_periodic env.demand.noise_max=6": ((142.40, 160.49), (148.56, 158.81)),
}
ON_SALE = [f"inventory_{demand} env.charge_on_sale=true" for demand in ("merton", "periodic")]
FIGURES = ("quantile", "mean", "cvar")
TITLES = ["Quantile", "Mean", "CVaR"]


class Studies:
    """The seeds of a setting, looked up by the words that trained it."""

    def __init__(self, paths: list[Path]) -> None:
        self.groups = {fingerprint(group.settings): group for group in collect(paths)[0]}

    def __call__(self, env: str, algo: str, *words: str) -> Group:
        config = load_config(parse_words([*f"env={env}".split(), f"algo={algo}", *words]))
        return self.groups[fingerprint(learning_settings(config.to_dict()))]


def cell(group: Group, *keys: str) -> str:
    mean, margin = mean_and_margin(group.figure(*keys))
    return number(mean) + (f" ± {number(margin)}" if margin and keys[-1] == "quantile" else "")


def cells(group: Group, *where: str) -> list[str]:
    return [cell(group, *where, key) for key in FIGURES]


def rules(group: Group) -> list[str]:
    return list(group.runs[0].results["baselines"])


def with_rules(groups: dict[str, Group]) -> list[list[str]]:
    first = next(iter(groups.values()))
    rows = [[f"`{name}`", *cells(group)] for name, group in groups.items()]
    return rows + [[rule, *cells(first, "baselines", rule)] for rule in rules(first)]


def kept(path: Path, measure: Callable[[], Any]) -> Any:
    """A measurement that takes a while is kept beside its run."""
    if not path.exists():
        write_atomically(path, json.dumps(measure()))
    return json.loads(path.read_text())


def target_quantile(run: StoredRun) -> float:
    """On ten times the usual episodes."""

    def measure() -> float:
        actor, simulator = greedy_actor(load_policy(run.path)), as_simulator(run.settings["env"])
        played = play(simulator, actor, Task(seed=run.seed), EPISODES, Stream.EVALUATION)
        return float(quantile(played["return"], run.settings["alpha"]))

    return kept(run.path / "target.json", measure)


def on_longer_episodes(run: StoredRun) -> dict[str, Any]:
    """All by the paper's accounting, so that they compare."""
    longer = {"horizon": 4 * run.settings["env.horizon"], "charge_on_sale": False}
    return kept(run.path / "longer.json", lambda: evaluate(run.path, env=longer))


def past_the_horizon(find: Studies, envs: list[str]) -> str:
    rows = []
    for env in envs:
        found = [[on_longer_episodes(run) for run in find(env, algo).runs] for algo in THREE]
        rule = [results["baselines"]["capped_base_stock"] for results in found[0]]
        means = (np.mean([seed["quantile"] for seed in seeds]) for seeds in (*found, rule))
        rows.append([f"`{env}`", *map(number, means)])
    return table(["Environment", *(f"`{algo}`" for algo in THREE), "capped_base_stock"], rows)


def targets(find: Studies) -> str:
    rows = []
    for env, wanted in TARGETS.items():
        for algo, least in wanted.items():
            found = [target_quantile(run) for run in find(env, algo).runs[:3]]
            median = float(np.median(found))
            met = "yes" if median >= least else "**no**"
            rows.append(
                [f"`{env}`", f"`{algo}`", least, number(median), ", ".join(map(number, found)), met]
            )
    return table(["Environment", "Algorithm", "Target", "Median", "Seeds", "Met"], rows)


def headline(find: Studies) -> str:
    rows = []
    for env in TARGETS:
        group = find(env, "qppo")
        scores = {rule: group.figure("baselines", rule, "quantile").mean() for rule in rules(group)}
        best = max(scores, key=scores.__getitem__)
        learned = [number(find(env, algo).figure("quantile").mean()) for algo in THREE]
        rows.append([f"`{env}`", *learned, f"{number(scores[best])} ({best})"])
    return table(["Environment", *(f"`{algo}`" for algo in THREE), "Best classical rule"], rows)


def comparison(find: Studies, envs: list[str]) -> str:
    rows = []
    for env in envs:
        own = with_rules({algo: find(env, algo) for algo in THREE})
        rows += [[f"`{env}`" if index == 0 else "", *row] for index, row in enumerate(own)]
    return table(["Environment", "Policy", *TITLES], rows)


def beside_the_paper(find: Studies) -> str:
    rows = []
    for env, published in PAPER.items():
        pairs = list(published)
        for algo in THREE:
            pairs.append([find(env, algo).figure("sampled", key).mean() for key in FIGURES[:2]])
        for rule in rules(group := find(env, "qppo")):
            pairs.append([group.figure("baselines", rule, key).mean() for key in FIGURES[:2]])
        rows.append([f"`{env}`", *(f"{q:.1f} / {mean:.1f}" for q, mean in pairs)])
    ours = [f"`{algo}`" for algo in THREE]
    return table(["Demand", "Paper's PPO", "Paper's QPPO", *ours, *rules(group)], rows)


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


def write_zero_mean(find: Studies) -> None:
    paper = {algo: find("zero_mean", algo, "preset=paper") for algo in FIVE}
    paper["spsa+"] = find("zero_mean", "spsa", "preset=paper", "algo.plus=true")
    write_block("docs/results.md", "zero-mean-paper", accuracy_table(paper))
    save_curves("zero_mean_paper", paper)
    envs = ("zero_mean", "zero_mean_hard")
    tuned = {f"`{env}`, `{algo}`": find(env, algo) for env in envs for algo in (*FIVE, "qppo_gae")}
    write_block("docs/results.md", "zero-mean", accuracy_table(tuned))


def write_observing(find: Studies, lines: tuple[str, ...]) -> None:
    groups = {f"env={env}": find(env, "qppo_gae") for env in ("zero_mean", "inventory_uniform")}
    groups.update({line: find(line.removeprefix("env="), "qppo_gae") for line in lines})
    rows = [[f"`{line}`", *cells(groups[line])] for line in sorted(groups)]
    write_block("docs/objectives.md", "observe", table(["Settings", *TITLES], rows))
    names = ("sees the levels", "and time, return", "the same, for CVaR")
    shown = dict(zip(names, ("env=zero_mean", *lines), strict=False))
    save("gambling", kde_figure({name: pooled(groups[line]) for name, line in shown.items()}, 0.25))
    shown = {"sees the stock": "env=inventory_uniform", "and the time": lines[2]}
    traces = {
        name: groups[line].runs[0].samples["traces"]["policy"] for name, line in shown.items()
    }
    save("running_down", episode_figure(traces))


def write_pages(
    paths: list[Path], prices: Path, observing: tuple[str, ...], in_part: dict[str, int]
) -> None:
    find, page = Studies(paths), "docs/results.md"
    write_block("README.md", "headline", headline(find))
    write_block(page, "seeds", f"Seeds in these tables: {len(find('portfolio5', 'qppo').runs)}.")
    write_block(page, "targets", targets(find))
    write_block(page, "paper", beside_the_paper(find))
    inventories = [env for env in TARGETS if "inventory" in env]
    write_block(page, "inventory", comparison(find, inventories))
    write_block(page, "past-the-horizon", past_the_horizon(find, sorted([*inventories, *ON_SALE])))
    write_block(page, "portfolio", comparison(find, ["portfolio3", "portfolio5"]))
    write_block(page, "allocations", allocations(find))
    rows = [
        [
            f"`{env}`",
            f"{n:,}",
            *cells(find(env, "qppo", "preset=paper", f"episodes={n}"), "sampled"),
        ]
        for env, n in in_part.items()
    ]
    write_block(page, "in-part", table(["Environment", "Episodes of 500,000", *TITLES], rows))
    write_zero_mean(find)
    write_observing(find, observing)

    stocks = {algo: find("portfolio_history", algo, f"env.file={prices}") for algo in THREE}
    results = stocks["qppo"].runs[0].results
    interval = " to ".join(map(number, results["quantile_ci"]))
    note = f"{results['holdout']['note']} For seed 0 of `qppo`, "
    note += f"that makes the quantile's 95% interval {interval}."
    write_block(page, "sp500", f"{table(['Policy', *TITLES], with_rules(stocks))}\n\n{note}")

    save_curves("inventory_curves", {algo: find("inventory_uniform", algo) for algo in THREE})
    market = {algo: find("portfolio5", algo) for algo in THREE}
    returns = {algo: pooled(group) for algo, group in market.items()}
    returns.update({rule: pooled(market["qppo"], rule) for rule in ("markowitz", "equal_weights")})
    save("portfolio5_returns", kde_figure(returns, 0.1))
    traces = {algo: market[algo].runs[0].samples["traces"]["policy"] for algo in THREE[:2]}
    traces["markowitz"] = market["qppo"].runs[0].samples["traces"]["markowitz"]
    save("portfolio5_policies", episode_figure(traces))
