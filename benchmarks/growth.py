"""How time and memory grow with the horizon, the data and the processes."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
import torch

import qppo_lightning as qppo
from benchmarks.pages import table
from benchmarks.probes import Measured, measure, ours, whole_run
from benchmarks.targets import TARGETS
from qppo_lightning.io.files import read_json

REPEATS = 3
TERMS: dict[str, dict[str, float]] = {
    "replenishment": {"env.lead_time": 2, "env.holding_cost": 0.2, "env.shortage_cost": 1},
    "allocation": {"env.fee": 0.001},
}
SIZES = (
    *(("replenishment", products) for products in (600, 6_000)),
    *(("allocation", assets) for assets in (20, 100, 500)),
)


def pathwise() -> str:
    rows = []
    for env in (env for env, floors in TARGETS.items() if "pathwise" in floors):
        own, other = (measure(whole_run, {"env": env, "algo": a}) for a in ("pathwise", "qppo"))
        seconds = [f"{run['training']:.0f}" for run in (own, other)]
        peaks = [f"{run['megabytes']:,.0f}" for run in (own, other)]
        rows.append([f"`{env}`", *seconds, f"{own['training'] / other['training']:.2f}", *peaks])
    header = ["Default run", "`pathwise`, s", "`qppo`, s", "Ratio", "`pathwise`, MB", "`qppo`, MB"]
    return table(header, rows)


def horizons() -> str:
    rows = []
    for env, horizon in (("inventory_uniform", 50), ("portfolio5", 100)):
        for algo in ("qppo", "pathwise"):
            base = {"env": env, "algo": algo, "episodes": 4_096}
            short, long = (measure(ours, {**base, "env.horizon": k * horizon}) for k in (1, 10))
            growth = [f"{long[key] / short[key]:.1f}" for key in ("seconds", "added")]
            rows.append([f"`{env}`, `{algo}`", *growth, f"{long['megabytes']:,.0f}"])
    return table(["Ten times the horizon", "Time", "Memory added", "Peak MB"], rows)


class _Busy(gymnasium.Wrapper):
    """Each step costs a millisecond of CPU time."""

    def step(self, action: Any) -> Any:
        until = time.process_time() + 1e-3
        while time.process_time() < until:
            pass
        return super().step(action)


def _stepping(workers: int) -> Measured:
    def make() -> gymnasium.Env:
        return _Busy(gymnasium.make("Pendulum-v1", max_episode_steps=50))

    torch.set_num_threads(1)  # the default: the other core is for the workers
    return ours({"algo": "qppo_gae", "env": make, "env.workers": workers, "episodes": 320})


def workers() -> str:
    pairs = [[measure(_stepping, n, threads=2)["seconds"] for n in (1, 2)] for _ in range(REPEATS)]
    gain = statistics.median(one / two for one, two in pairs)
    return f"Two workers train at {gain:.2f} times the steps/s of one process."


def _training(settings: dict[str, Any]) -> Measured:
    started = time.perf_counter()
    qppo.train(settings, {"wandb.mode": "disabled"})
    return {"seconds": time.perf_counter() - started}


def write_series(folder: Path, kind: str, size: int, form: str) -> dict[str, str]:
    """Synthetic `sales` or `prices`, `long` or `wide`, under the keys that `qppo act` takes."""
    rng, files = np.random.default_rng(0), {kind: str(folder / f"{kind}{size}{form}.csv")}
    names = pd.Index([f"p{i}" for i in range(size)], name="product")
    if kind == "sales":
        dates = pd.date_range("2021-01-04", periods=157, freq="7D", name="date")
        values = rng.poisson(rng.lognormal(1, 1, size), (len(dates), size))
        files["stock"] = str(folder / f"stock{size}.csv")
        pd.DataFrame(2, names, ["on_hand", "arriving_1", "arriving_2"]).to_csv(files["stock"])
    else:
        dates = pd.bdate_range("1993-01-04", periods=30 * 252, name="date")
        moves = rng.normal(0, 0.01, (len(dates), size + 1))
        values = (100 * (1 + moves[:, :1] + moves[:, 1:] + 5e-4).cumprod(0)).round(4)
    wide = pd.DataFrame(values, dates, names)
    (wide if form == "wide" else wide.stack().rename("units")).to_csv(files[kind])
    return files


def data_sizes() -> str:
    """Whole default runs on synthetic files, the tuning of their rules included."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for env, size in SIZES:
            kind, form = ("sales", "long") if env == "replenishment" else ("prices", "wide")
            file, run = write_series(Path(folder), kind, size, form)[kind], f"{folder}/{size}"
            found = measure(_training, {"env": env, "env.file": file, "out": run, **TERMS[env]})
            seconds = read_json(Path(run, "results.json"))["train_seconds"], found["seconds"]
            figures = [f"{x:,.0f}" for x in (*seconds, found["megabytes"])]
            rows.append([f"`{env}`", f"{size:,}", *figures])
    return table(["", "Series", "Training, s", "Whole run, s", "Peak MB"], rows)
