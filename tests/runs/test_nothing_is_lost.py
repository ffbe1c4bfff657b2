"""No command loses a finished run, a result or an input."""

import json
import shutil
from pathlib import Path

import pytest

import qppo_lightning as qppo
from tests.helpers import EXAMPLE_FILES, ROOT, small_run, words
from tests.shops import TINY_SHOP

SHOP = ROOT / "tests/fixtures/format_9/shop"
ACT = ("act", "run", "sales=sales.csv", "stock=stock.csv")


def contents():
    files = (path for path in Path().rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


@pytest.fixture
def shop():
    for folder in ("run", "other"):
        shutil.copytree(SHOP, folder)
    for name in ("data/sales.csv", "data/items/items.csv", "stock.csv"):
        shutil.copy(SHOP / name, ".")
    Path("mine.py").write_text("print()")
    Path("link").symlink_to("run")


@pytest.mark.usefixtures("shop")
@pytest.mark.parametrize("command", [("report", "run"), ("export", "run"), ("rollout", "run"), ACT])
def test_no_out_replaces_a_run_s_file_or_an_input(cli, command):
    before = contents()
    for out in (
        *("run/results.json", "run/metrics.csv", "run/policy.pt", "run/data/sales.csv"),
        *("other/metrics.csv", "link/metrics.csv", "run/checkpoints/../metrics.csv"),
        *("sales.csv", "items.csv", "mine.py", *["stock.csv"] * (command == ACT)),
    ):
        outcome = cli(*command, f"out={out}")
        assert (outcome.status, f"out={out}" in outcome.err) == (2, True), outcome.err
    assert contents() == before


@pytest.mark.usefixtures("shop")
def test_a_command_replaces_its_own_earlier_output(cli):
    for _ in range(2):
        assert cli(*ACT, "out=run/orders.csv").json["file"] == "run/orders.csv"


@pytest.mark.usefixtures("shop")
def test_a_finished_run_without_checkpoints_is_not_trained_anew(cli):
    shutil.rmtree("run/checkpoints")
    before = contents()
    assert "Verdict" in cli("resume", "run").out
    outcome = cli("resume", "run", "episodes=256")
    assert (outcome.status, contents()) == (2, before)
    advice = outcome.err.split("qppo ")[-1].split()
    assert cli(*advice, "out=next").status == 0


def test_each_finished_stage_of_a_resumed_run_is_kept():
    stages = [(small_run("run").results, Path("run/policy.pt").read_bytes())]
    stages.append((qppo.resume("run", episodes=1280).results, Path("run/policy.pt").read_bytes()))
    qppo.resume("run", episodes=1536)
    for number, (results, policy) in enumerate(stages, 1):
        assert json.loads(Path(f"run/previous/{number}/results.json").read_text()) == results
        assert Path(f"run/previous/{number}/policy.pt").read_bytes() == policy


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.usefixtures("blank_pages")
def test_a_backtest_keeps_the_results_of_other_settings():
    keys = {**TINY_SHOP, "env": "replenishment", "env.file": SHOP / "data/sales.csv"}
    keys.update(episodes=32, folds=1, out="test")
    qppo.backtest(keys)
    first = Path("test/decisions.csv").read_bytes()
    qppo.backtest(keys)
    assert not Path("test/previous").exists()
    qppo.backtest(keys, {"env.lead_time": 3})
    assert Path("test/previous/1/decisions.csv").read_bytes() == first


@pytest.mark.parametrize("size", [0, 100, 3_000])
@pytest.mark.usefixtures("shop")
def test_a_cut_off_policy_file_is_named(cli, size):
    Path("run/policy.pt").write_bytes(Path("run/policy.pt").read_bytes()[:size])
    for command in (("evaluate", "run"), ("export", "run"), ACT, ("train", "init=run")):
        outcome = cli(*command)
        assert (outcome.status, "policy.pt is damaged" in outcome.err) == (2, True), outcome.err


def test_a_verdict_does_not_quietly_lose_a_baseline():
    small_run("run", baselines={"first": lambda _: 0})
    for reopen in (qppo.evaluate, lambda run, **keys: qppo.resume(run, episodes=1280, **keys)):
        with pytest.raises(qppo.InputError, match="baseline python:first"):
            reopen("run")
    assert "first" not in qppo.evaluate("run", baselines=[])["baselines"]
    assert qppo.record("run", episodes=1)["played"] == 1


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_an_initial_policy_must_not_have_seen_the_held_out_dates(cli):
    keys = {"env": "portfolio_history", "env.file": EXAMPLE_FILES["allocation"], "episodes": 8}
    small_run("first", keys)
    shutil.copy("first/policy.pt", "alone.pt")

    def start(init, holdout):
        return cli("train", *words({**keys, "env.holdout": holdout}, init=init))

    assert start("first", 0.25).status == start("first", 0.2).status == 0
    assert "trained on dates that this run holds out" in start("first", 0.3).err
    assert "cannot be told" in start("alone.pt", 0.2).err
