"""A finished run, and its results as people read them. Imports no torch."""

import dataclasses
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qppo_lightning.config.run import RunConfig
from qppo_lightning.text import number

_COMMON = ("alpha", "episodes", "quantile", "quantile_ci", "mean", "cvar")


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run. Under torchrun, only the first rank has a path and results."""

    path: Path
    config: RunConfig
    results: dict[str, Any]


def print_run(run: Run) -> None:
    """Print the policy beside the baselines, with the simulator's own metrics."""
    results, config = run.results, run.config
    if not results:  # not the first rank
        return
    table = Table("Policy", box=box.SIMPLE_HEAD)
    own = [key for key in results["sampled"] if key not in _COMMON]
    for title in (f"{config.alpha:g}-quantile", "95% interval", "mean", "CVaR", *own):
        table.add_column(Text(title), justify="right")
    actors = {config.algo_name: results, f"{config.algo_name}, sampled": results["sampled"]}
    for name, figures in {**actors, **results["baselines"]}.items():
        interval = " to ".join(map(number, figures["quantile_ci"]))
        rest = [number(figures[key]) for key in ("mean", "cvar", *own)]
        style = "bold" if figures is results else None
        table.add_row(Text(name), number(figures["quantile"]), interval, *rest, style=style)
    console = Console()
    console.width = max(console.width, 100)
    console.print(table)
    print(
        f"Discounted return on {results['episodes']:,} fresh episodes of {config.env_name}, after "
        f"{results['train_episodes']:,} training episodes in {results['train_seconds']:.0f} s."
    )
    if holdout := results.get("holdout"):
        print(holdout["note"])
    print(f"Run folder: {run.path}")
