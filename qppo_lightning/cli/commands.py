"""The commands. A docstring is its help: the usage, a summary, then details."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qppo_lightning.cli import printing
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import Untyped, check_keys, parse_words
from qppo_lightning.config.trust import Trust
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import HeldBackError, InputError
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.outputs import check_output
from qppo_lightning.runs.process import keep_freed_memory, lasting_imports
from qppo_lightning.runs.ranks import is_rank_zero
from qppo_lightning.runs.stored import (
    COMPARE_KEYS,
    EVALUATE_KEYS,
    POLICY_KEYS,
    RESUME_KEYS,
    ROLLOUT_KEYS,
    TRUST_KEYS,
    stored_config,
)
from qppo_lightning.runs.summary import print_run


def train(words: list[str]) -> None:
    """qppo train [key=value ...]

    Train, evaluate, write a run folder, and print the result beside the baselines.

    Example: qppo train algo=qppo env=portfolio5 alpha=0.1 seed=0

    `qppo list` names the algorithms and environments, and `qppo list keys` explains every key.
    Later wins: the defaults, preset=paper, config=FILE, the command line.
    """
    settings = parse_words(words)
    with warnings.catch_warnings(action="ignore"):  # the run itself gives them
        config = load_config(settings)
    if config.out and is_rank_zero():
        RunFolder(config.out).check_unused()
    with _importing_for_a_run():
        from qppo_lightning.runs import api
    print_run(api.train(settings))


def resume(words: list[str]) -> None:
    """qppo resume RUN [episodes=N] [max_steps=N]

    Go on from the last checkpoint, to the old budget or a larger one.

    It also takes patience, threads, checkpoint_seconds, trainer.* and wandb.*.
    A run that names modules needs trust_code=true, or each named again, as in env=module:Class.
    """
    folder, settings = _run_and_keys("resume", words, *RESUME_KEYS)
    _check_values(folder, settings)
    with _importing_for_a_run():
        from qppo_lightning.runs import api
    print_run(api.resume(folder.path, **settings))


def evaluate(words: list[str]) -> None:
    """qppo evaluate RUN [episodes=N] [seed=N] [env.KEY=...]

    Print the policy's results on fresh episodes as JSON. env.* keys stress-test it.

    best=false takes the last policy in place of the best one. alpha= reports another tail.
    A run that names modules needs trust_code=true, or each named again, as in env=module:Class
    or policy.body=module:Class. The same holds for rollout, act and export.
    """
    folder, settings = _run_and_keys("evaluate", words, *EVALUATE_KEYS)
    _check_values(folder, settings, training=False)
    with _importing_for_a_run():
        from qppo_lightning.runs import api
    _print_json(lambda: api.evaluate(folder.path, **settings))


def rollout(words: list[str]) -> None:
    """qppo rollout RUN [episodes=N] [worst=K] [out=FILE]

    Write the policy's steps as CSV, or a film as GIF where the environment renders.

    worst=K keeps the K episodes with the lowest return, worst first, and logs them to the run in
    W&B. It also takes seed, best, policy.body, env.* and wandb.*. The usual file is rollout.csv.
    """
    folder, settings = _run_and_keys("rollout", words, *ROLLOUT_KEYS)
    with _importing_for_a_run():
        from qppo_lightning.runs.record import record
    _print_json(lambda: record(folder.path, **settings))


def sweep(words: list[str]) -> None:
    """qppo sweep FILE [out=DIR] [jobs=N] [key=value ...]

    Run a W&B sweep file on this machine, with no account.

    A rerun skips finished runs and resumes unfinished ones. Other keys go to every run, in
    place of a swept parameter of the same name. With online=true the sweep is created in W&B and
    an agent starts here; online=auto does so only if you are logged in.
    """
    from qppo_lightning.studies.sweep import run_sweep

    (file,), settings = _split("sweep", words, "FILE")
    run_sweep(Path(file), settings)


def backtest(words: list[str]) -> None:
    """qppo backtest [key=value ...] [folds=N] [out=DIR]

    Walk forward over your data: train on the past alone, then play the dates that follow.

    It takes the keys of `qppo train`, with env=replenishment or env=allocation. The held-out rows
    are cut into 4 folds, which train in parallel (jobs=N). A rerun skips finished folds. It writes
    backtest.json, decisions.csv and report.html.
    """
    settings = parse_words(words)
    with warnings.catch_warnings(action="ignore"):
        load_config({k: v for k, v in settings.items() if k not in ("folds", "jobs")})
    with _importing_for_a_run():
        from qppo_lightning.applications.backtest.report import print_backtest
        from qppo_lightning.applications.backtest.run import backtest
    print_backtest(backtest(settings))


def report(words: list[str]) -> None:
    """qppo report DIR... [out=FILE]

    Write one self-contained HTML page that compares the runs under the folders.

    An out that ends in .csv, .tex or .md gets the table across seeds instead. figures=DIR also
    saves each figure as PDF and PNG.
    """
    folders, settings = _split("report", words, "DIR", several=True)
    check_keys("report", settings, "out", "figures")
    from qppo_lightning.studies.report import write_report
    from qppo_lightning.studies.tables import SUFFIXES, write_table

    paths, figures = [Path(folder) for folder in folders], settings.get("figures")
    runs = [RunFolder(config.parent) for path in paths for config in path.rglob("config.yaml")]
    out = check_output(settings.get("out", "report.html"), ".html", ".htm", *SUFFIXES, runs=runs)
    if is_table := out.suffix.lower() in SUFFIXES:
        write_table(paths, out)
    if figures or not is_table:
        write_report(paths, None if is_table else out, Path(figures) if figures else None)
    print(out)


def compare(words: list[str]) -> None:
    """qppo compare A B

    Judge A against B on common scenarios, as JSON. Each is a run, or a folder of its seeds.

    Both must be of one problem and one measure; objective= and alpha= choose another measure.
    It also takes episodes, seed and best. Runs that name modules need trust_code=true.
    """
    folders, settings = _split("compare", words, "pair of runs", several=True)
    if len(folders) != 2:
        raise InputError("`qppo compare` needs two folders. See `qppo compare --help`.")
    check_keys("compare", settings, *COMPARE_KEYS)
    with _importing_for_a_run():
        from qppo_lightning.studies.comparison import compare_runs
    _print_json(lambda: compare_runs(folders[0], folders[1], **settings))


def dashboard(words: list[str]) -> None:
    """qppo dashboard [wandb.project=NAME] [wandb.entity=NAME]

    Create the W&B workspace and report, and print their links.
    """
    settings = parse_words(words)
    check_keys("dashboard", settings, "wandb.project", "wandb.entity")
    from qppo_lightning.studies.dashboard import publish

    for name, url in publish(settings.get("wandb.entity"), settings.get("wandb.project")).items():
        print(f"{name}: {url}")


def inspect(words: list[str]) -> None:
    """qppo inspect FILE... [kind=KIND] [columns=[...]]

    Print as JSON how a table was read: its mapping of columns to roles, and the unused ones.

    KIND is prices, demand, stock, open_orders, items, calendar, forecast, assets, target or
    holdings.
    where={COLUMN: [VALUE, ...]} keeps the rows that count, and ignore=[...] drops columns.
    These keys also settle prices and sales: keys, quantity, values, date_column, date_format,
    decimal, separator, encoding, sheet, periods_in, empty_cells, last_date and adjust_splits.
    In training they are env.where and so on. Another table takes KIND.ROLE=COLUMN.
    """
    files, given = _split("inspect", words, "FILE", several=True)
    file = files if len(files) > 1 else convert(Untyped(files[0]), str | list[str], "FILE")
    settings = {key.removeprefix("env."): value for key, value in given.items()}
    kind = convert(settings.pop("kind", None), str | None, "kind")
    from qppo_lightning.applications.inspection import inspect_table

    _print_json(long_step("Reading")(lambda: inspect_table(file, kind, settings)))


def act(words: list[str]) -> None:
    """qppo act RUN ...

    Decide today's orders or trades, from your latest data.

    replenishment:      qppo act RUN sales=FILE stock=FILE [open_orders=FILE] [out=orders.csv]
    allocation:         qppo act RUN prices=FILE holdings=FILE [cash=AMOUNT] [out=trades.csv]
    Other portfolios:   qppo act RUN prices=FILE [holdings={NAME: SHARES, ...}]
    Other inventories:  qppo act RUN sales=FILE stock=[UNITS] [open_orders=[UNITS, ...]]

    The first two write a sheet and print a summary as JSON. Whatever won in validation decides;
    rule=policy or rule=NAME overrides that. The others print their decision as JSON.

    replenishment also takes in_stock=FILE, items=FILE, calendar=FILE and forecast=FILE.
    allocation also takes assets=FILE, target=FILE, whole_shares=true, min_trade=AMOUNT and
    deposit=AMOUNT, which is negative for a withdrawal.

    The column `flag` says what is known about a row. Where an input is probably wrong, the figure
    stands under `proposed` and the exit status is 3. accept=[NAME, ...] or accept=all releases it.

    TABLE.ROLE=COLUMN, TABLE.where={COLUMN: [VALUE, ...]} and TABLE.ignore=[COLUMN, ...] say what
    a table's columns mean, as in stock.on_hand=Qty. The run keeps these answers for next time.

    As a list, open_orders is what arrives in each coming period, soonest first; with several
    echelons it is a list for each.

    A policy trained with policy.observe also needs time= or return_so_far=. best=false takes the
    last policy in place of the best one. ignore_limits=true accepts a run that clearly missed a
    limit. The reading keys of `qppo inspect` apply to FILE.
    """
    (path,), settings = _split("act", words, "RUN")
    folder = RunFolder.existing(path)
    if keys := stored_config(folder).env.act_keys:
        shared = (*POLICY_KEYS, *TRUST_KEYS, "time", "return_so_far")
        check_keys("act", settings, *dict.fromkeys([*keys, *shared]))
    with _importing_for_a_run():
        from qppo_lightning.runs.act import decide
    if _print_json(lambda: decide(folder, settings)).get("held_back"):
        raise HeldBackError("Some rows of the sheet are held back, and cannot be sent as they are.")


def export(words: list[str]) -> None:
    """qppo export RUN [out=FILE]

    Write the deterministic policy as ONNX, with scaling and action mapping inside.

    best=false takes the last policy in place of the best one. ignore_limits=true accepts a run
    that clearly missed a limit.
    """
    folder, settings = _run_and_keys("export", words, "out", "trust_code", *POLICY_KEYS)
    out = check_output(settings.get("out", folder.path / "policy.onnx"), ".onnx")
    from qppo_lightning.policies.export import export_onnx, output_names
    from qppo_lightning.runs.policies import check_limits, pop_policy

    policy = pop_policy(folder, settings, Trust(settings))
    if not convert(settings.get("ignore_limits", False), bool, "ignore_limits"):
        check_limits(folder)
    names = output_names(policy)
    output = names[0] if len(names) == 1 else names
    export = long_step("Exporting")(export_onnx)
    _print_json(lambda: {"file": str(out), "inputs": export(policy, out), "output": output})


def list_choices(words: list[str]) -> None:
    """qppo list [keys]

    List the algorithms and environments, or explain the keys, the most used first.
    """
    if words not in ([], ["keys"]):
        raise InputError("Usage: qppo list, or qppo list keys")
    print(printing.keys_as_markdown() if words else printing.choices())


def _split(
    command: str, words: list[str], name: str, several: bool = False
) -> tuple[list[str], dict[str, Any]]:
    """The paths, and the keys. A path may hold `=` if it exists."""
    paths = [word for word in words if "=" not in word or os.path.exists(word)]
    if not paths or (len(paths) > 1 and not several):
        raise InputError(f"`qppo {command}` needs one {name}. See `qppo {command} --help`.")
    return paths, parse_words(word for word in words if word not in paths)


@contextlib.contextmanager
def _importing_for_a_run() -> Iterator[None]:
    keep_freed_memory()
    with lasting_imports(), long_step("Loading the libraries", sys.stderr.isatty()):
        yield


def _run_and_keys(command: str, words: list[str], *keys: str) -> tuple[RunFolder, dict[str, Any]]:
    (path,), settings = _split(command, words, "RUN")
    check_keys(command, settings, *keys)
    return RunFolder.existing(path), settings


def _check_values(folder: RunFolder, settings: dict[str, Any], training: bool = True) -> None:
    """Name a bad value before the libraries load."""
    apart = ("algo", *POLICY_KEYS, *TRUST_KEYS)
    stored_config(folder, {k: v for k, v in settings.items() if k not in apart}, training)


def _print_json(compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's environment prints
        content = compute()
    is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
    print(json.dumps(content, indent=2, ensure_ascii=not is_unicode))
    return content


COMMANDS: dict[str, Callable[[list[str]], None]] = {
    **{f.__name__: f for f in (train, resume, evaluate, rollout, sweep, backtest, report)},
    **{f.__name__: f for f in (compare, dashboard, inspect, act, export)},
    "list": list_choices,
}
