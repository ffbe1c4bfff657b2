"""How long a command takes to start, and `qppo act` to decide."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import qppo_lightning as qppo
from benchmarks.growth import TERMS, write_series
from benchmarks.pages import ROOT, table
from benchmarks.probes import Measured, measure
from qppo_lightning.runs.act import decide
from qppo_lightning.runs.folder import RunFolder

ROUNDS, PRODUCTS = 3, 6_000
_SHOP = ROOT / "examples/shop"
_BRIEFLY = {"episodes": 2_048, "evaluation.validations": 1, "wandb.mode": "disabled"}


def _process_seconds(arguments: list[str]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def _trained(settings: dict[str, Any]) -> Measured:
    """The time to decide does not depend on how long a policy trained."""
    qppo.train(_BRIEFLY, TERMS["replenishment"], settings, env="replenishment")
    return {}


def start_up() -> str:
    with tempfile.TemporaryDirectory() as folder:
        sales, run = str(_SHOP / "sales.csv"), f"{folder}/run"
        terms = {"env.items": str(_SHOP / "items.csv"), "env.known_ahead": ["promotion"]}
        terms.update({"env.lead_time": 2, "env.holding_cost": 0.2})
        measure(_trained, {"env.file": sales, "env.in_stock": sales, **terms, "out": run})
        files = [f"sales={sales}", f"in_stock={sales}", f"stock={_SHOP}/on_hand.csv"]
        files += [f"open_orders={_SHOP}/open_orders.csv", f"out={folder}/orders.csv"]
        for_training = "from qppo_lightning.runs.process import lasting_imports\n"
        for_training += "with lasting_imports(): import qppo_lightning.runs.api"
        programs = {
            "Importing torch and pandas": ["-c", "import torch, pandas"],
            "`qppo --help`": ["-m", "qppo_lightning", "--help"],
            "`qppo act` on the example shop": ["-m", "qppo_lightning", "act", run, *files],
            "`qppo train`, before the run begins": ["-c", for_training],
        }
        rounds = [list(map(_process_seconds, programs.values())) for _ in range(ROUNDS)]
    return _beside_the_first("A new process", list(programs), rounds)


def _acting(run: str, files: dict[str, str]) -> Measured:
    started = time.perf_counter()
    decide(RunFolder(run), files)
    return {"seconds": time.perf_counter() - started}


def deciding() -> str:
    with tempfile.TemporaryDirectory() as folder:
        jobs = []
        for form in ("long", "wide"):
            run, files = f"{folder}/{form}", write_series(Path(folder), "sales", PRODUCTS, form)
            measure(_trained, {"env.file": files["sales"], "env.forecast": "lightgbm", "out": run})
            jobs.append((run, {**files, "out": f"{folder}/orders.csv"}))
        rounds = [[measure(_acting, *job)["seconds"] for job in jobs] for _ in range(ROUNDS)]
    names = ["A row for each week and product", "A column for each product"]
    return _beside_the_first(f"`act` on {PRODUCTS:,} products", names, rounds)


def _beside_the_first(title: str, names: list[str], rounds: list[list[float]]) -> str:
    rows = []
    for place, name in enumerate(names):
        seconds = statistics.median(times[place] for times in rounds)
        ratio = statistics.median(times[place] / times[0] for times in rounds)
        rows.append([name, f"{seconds:.1f}", f"{ratio:.2f}"])
    return table([title, "Seconds", "Over the first row"], rows)
