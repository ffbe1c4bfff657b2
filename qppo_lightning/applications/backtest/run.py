"""Walk forward over folds: train each on the past alone, then play the dates that follow it."""

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.backtest.report import publish
from qppo_lightning.applications.backtest.verdict import judge_walk
from qppo_lightning.applications.backtest.walk_forward import BY_AUTO, BY_BASE, Fold, walk_forward
from qppo_lightning.applications.historical import HistoricalEnv, StepLog
from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.fields import class_name
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import flatten, join_settings, nest
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.rule import Rule
from qppo_lightning.envs.seeding import isolate_rng
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.evaluation.baselines import user_rules
from qppo_lightning.io.files import read_json, write_csv, write_json
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.io.text import safe_name
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.runs.advice import require_terms
from qppo_lightning.runs.base_rule import with_code
from qppo_lightning.runs.folder import BACKTEST_FILES, RunFolder
from qppo_lightning.runs.identity import fingerprint, learning_settings, run_name
from qppo_lightning.runs.process import quiet_libraries, torch_threads
from qppo_lightning.runs.stored_table import stored_fit
from qppo_lightning.studies.pool import run_locally
from qppo_lightning.studies.sweep_file import agent_words

_FOLDS = 4


class Backtest(dict[str, Any]):
    """The content of `backtest.json`, and two tables, which can also be looked up by name."""

    decisions: pd.DataFrame
    """For each tested `date` and `name`, the policy's `order` or `weight`."""
    periods: pd.DataFrame
    """By date, each actor's cost in a shop, or its return in percent in a portfolio."""

    def __missing__(self, key: str) -> pd.DataFrame:
        return vars(self)[key]


def backtest(*words: dict[str, Any] | str, **settings: Any) -> Backtest:
    """Walk forward as `qppo backtest` does. Each table may be a DataFrame or a file.

    The settings are those of `train`, and `folds`, `jobs` and `out`. The held-out rows are cut
    into `folds`. Each fold trains in a process of its own, so a script whose own class or function
    is among the settings must make the call under `if __name__ == "__main__":`.
    """
    given = flatten(nest(join_settings(words, settings)))
    folds, jobs = (convert(given.pop(key, None), int | None, key) for key in ("folds", "jobs"))
    if any(count is not None and count < 1 for count in (folds, jobs)):
        raise InputError("folds and jobs must be at least 1.")
    given = {key: class_name(own) if isinstance(own, type) else own for key, own in given.items()}
    config = load_config(given)
    if config.init:
        raise InputError("A backtest takes no init: that policy may have seen a fold's future.")
    with (
        quiet_libraries(),
        torch_threads(config.threads),
        isolate_rng(),
        long_step("Backtesting", config.shows_progress) as report_stage,
    ):
        report_stage("reading the data")
        on_data = isinstance(config.env, DataConfig)
        whole = make_simulator(config.env_name, config.env) if on_data else None
        if not isinstance(whole, HistoricalEnv):
            raise InputError("A backtest needs env=replenishment or env=allocation, with env.file.")
        require_terms(config, whole)
        parts, folder = _cut(whole, folds), _folder(config, folds)
        user_rules(whole, config, {})  # a faulty rule is named before any fold trains
        with folder.locked():
            given.pop("out", None)
            trained = [
                agent_words({**given, "env.holdout": _holdout(whole, rows)}) for rows in parts
            ]
            runs = run_locally(trained, folder.path / "folds", jobs, "backtest")
            report_stage("playing the held-out dates")
            described = [_describe(whole, *pair) for pair in zip(parts, runs, strict=True)]
            bases = list(dict.fromkeys(own["base_rule"] for own in described if own["base_rule"]))
            loaders = [
                functools.partial(_load, whole, config, *pair, len(bases) > 1)
                for pair in zip(parts, runs, strict=True)
            ]
            logs, rows = walk_forward(loaders)
            found, report = judge_walk(whole, config, logs, rows, bases)
            results = Backtest(found, folds=described, folder=str(folder.path))
            results.decisions = _decisions(whole, logs["policy"], parts[0].start)
            results.periods = report.periods.rename_axis("date")
            _keep_other_results(folder, described)
            _write_table(folder.path / "decisions.csv", results.decisions)
            _write_table(folder.path / "periods.csv", results.periods.reset_index())
            write_json(folder.path / "backtest.json", results)
            publish(folder.path, config, results, report)
    return results


def _cut(whole: HistoricalEnv, folds: int | None) -> list[range]:
    tested = range(whole.training_rows.stop, len(whole.table.values))
    most = len(tested) // whole.fewest
    if not most:
        raise InputError("A backtest plays the held-out rows, so env.holdout cannot be 0.")
    if (folds := folds or min(_FOLDS, most)) > most:
        raise InputError(
            f"folds={folds} is too many for {len(tested)} held-out rows. The most is {most}."
        )
    return [range(part[0], part[-1] + 1) for part in np.array_split(tested, folds)]


def _holdout(whole: HistoricalEnv, rows: range) -> str:
    return whole.table.date(rows.start) or str(len(whole.table.values) - rows.start)


def _folder(config: RunConfig, folds: int | None) -> RunFolder:
    """Unless it is given, it is named after the settings, so that a rerun finds its folds."""
    settings = fingerprint({**learning_settings(config.to_dict()), "folds": folds})
    folder = RunFolder.create(
        config.out or f"runs/backtest-{safe_name(run_name(config))}-{settings}", ""
    )
    names = {path.name for path in folder.path.iterdir() if not path.name.startswith(".")}
    if names and not ("folds" in names and names <= BACKTEST_FILES):
        raise InputError(f"{folder.path} holds files that are no backtest's. Choose another out=.")
    return folder


def _keep_other_results(folder: RunFolder, folds: list[dict[str, Any]]) -> None:
    """A folder that is used again, for other settings or data, keeps what it found before."""
    if (file := folder.path / "backtest.json").exists() and read_json(file).get("folds") != folds:
        folder.keep(file.name, "decisions.csv", "periods.csv", "report.html")


def _load(
    whole: HistoricalEnv, config: RunConfig, rows: range, run: Path, bases_differ: bool
) -> Fold:
    env = dataclasses.replace(config.env, holdout=_holdout(whole, rows))  # type: ignore[call-arg]
    with warnings.catch_warnings(action="ignore", category=QppoWarning):
        table = dataclasses.replace(whole.table, fitted=stored_fit(RunFolder(run)))
        simulator = type(whole)(env, table, range(rows.start))  # type: ignore[arg-type, call-arg]
    results = read_json(RunFolder(run).results)
    fitted, choices = results["baselines"], {BY_AUTO: results["validation"]["winner"]}
    if bases_differ:
        choices[BY_BASE] = results["base_rule"]["name"]
    own_rules = user_rules(simulator, config, {})
    rules: dict[str, Rule] = dict(own_rules)
    rules.update(
        {name: rule for name, own in fitted.items() if (rule := simulator.restore_rule(own))}
    )
    body = config.policy.body if config.policy.has_own_body else None
    policy = load_policy(run, body=body)
    if policy.base_rule:
        policy.base_rule = with_code(policy.base_rule, simulator, own_rules)
    return Fold(rows, simulator, policy, rules, choices)


def _describe(whole: HistoricalEnv, rows: range, run: Path) -> dict[str, Any]:
    results = read_json(RunFolder(run).results)
    return {
        "trained_until": whole.table.date(rows.start - 1),
        "first_date": whole.table.date(rows.start),
        "last_date": whole.table.date(rows[-1]),
        "rows": len(rows),
        **({"forecast": results["forecast"]["name"]} if "forecast" in results else {}),
        "base_rule": results.get("base_rule", {}).get("name"),
        "won_in_validation": results["validation"]["winner"],
        "train_seconds": results["train_seconds"],
        "run": f"folds/{run.name}",
    }


def _decisions(whole: HistoricalEnv, log: StepLog, first: int) -> pd.DataFrame:
    """The tested dates alone, without any decision that only set the scene."""
    dates = whole.table.values.index[first:]
    index = pd.MultiIndex.from_product([dates, whole.names], names=["date", "name"])
    values = log[whole.decision][-len(dates) :].ravel().astype(float).round(7)
    whole_numbers = whole.decision == "order"
    return pd.Series(
        values.astype(int) if whole_numbers else values, index, name=whole.decision
    ).reset_index()


def _write_table(path: Path, table: pd.DataFrame) -> None:
    if pd.api.types.is_datetime64_dtype(table["date"]):
        table = table.assign(date=table["date"].dt.strftime("%Y-%m-%d"))
    write_csv(path, list(table), table.round(7).astype(object).itertuples(index=False))
