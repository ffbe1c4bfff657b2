"""What the commands print for people."""

from __future__ import annotations

import dataclasses
import inspect
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qppo_lightning.config import algorithms, catalog, environments
from qppo_lightning.config.fields import Section
from qppo_lightning.config.run import EvaluationConfig, PolicyConfig, RunConfig, Task
from qppo_lightning.text import number

if TYPE_CHECKING:
    from qppo_lightning.experiments.api import Run


def print_run(run: Run) -> None:
    results, config = run.results, run.config
    if not results:  # not the first rank
        return
    table = Table("Policy", box=box.SIMPLE_HEAD)
    accuracy = ["accuracy"] if "accuracy" in results else []
    for title in (f"{config.alpha:g}-quantile", "95% interval", "mean", "CVaR", *accuracy):
        table.add_column(title, justify="right")
    actors = {config.algo_name: results, f"{config.algo_name}, sampled": results["sampled"]}
    for name, figures in {**actors, **results["baselines"]}.items():
        interval = " to ".join(map(number, figures["quantile_ci"]))
        rest = [number(figures["mean"]), number(figures["cvar"])]
        rest += [f"{figures[key]:.1%}" for key in accuracy]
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


def choices() -> str:
    lines = []
    for group, title in (("algo", "Algorithms"), ("env", "Environments"), ("preset", "Presets")):
        lines.append(f"{title} ({group}=NAME)")
        described = {
            name: catalog.entry(group, name).get("summary") for name in catalog.names(group)
        }
        if group == "env":
            described["gym:ID"] = (
                "Any Gymnasium environment; gym:module:ID imports the module first"
            )
        lines += [f"  {name:<20}{summary}" for name, summary in described.items()]
    return "\n".join(lines)


def keys_as_markdown() -> str:
    """Every setting, under the section that declares it."""
    sections: list[Any] = [Task, RunConfig, PolicyConfig, EvaluationConfig]
    for module in (algorithms, environments):
        declared = (
            c for c in vars(module).values() if inspect.isclass(c) and issubclass(c, Section)
        )
        sections += [c for c in declared if c.__module__ == module.__name__]
    blocks = []
    for section in sections:
        own = [f for f in dataclasses.fields(section) if f.name in inspect.get_annotations(section)]
        rows = [
            f"| `{section.prefix}{field.name}` | {field.metadata['doc']} |"
            for field in own
            if field.metadata and not str(field.type).endswith("Config")
        ]
        if rows:
            heading = f"### {section.__doc__.rstrip('.')}"
            blocks.append("\n".join([heading, "", "| Key | Meaning |", "|---|---|", *rows]))
    return "\n\n".join(blocks)
