"""A manager's own weights, deposits and withdrawals, and the risk before and after."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qppo_lightning as qppo
from tests.shops import TINY_MARKET, random_prices, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
PRICES, NAMES = random_prices(300, [0.02, 0.005, 0.01]), ["Stocks", "Bonds", "Gold"]
HELD = pd.DataFrame({"ticker": NAMES, "shares": np.array([6_000, 3_000, 1_000]) / PRICES[-1]})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("target")
    (folder / "target.csv").write_text("Fund;Target\nBonds;30%\nStocks;60%\nGold;10%\n")
    prices = write_table(folder / "prices.csv", PRICES, NAMES, "B")
    keys = {"env.file": prices, "env.target": folder / "target.csv", "env.fee": 0}
    return qppo.train(TINY_MARKET, keys, env="allocation", out=folder / "run")


def trades(run, **keys):
    found = qppo.act(run.path, prices=run.path / "data/prices.csv", rule="target", **keys)
    return found.set_index("name")


def test_the_target_is_a_baseline_and_the_rule_that_is_corrected(run):
    assert "target" in run.results["baselines"]
    assert run.results["base_rule"]["name"] == "target"
    assert trades(run).weight.tolist() == pytest.approx([0.6, 0.3, 0.1], abs=1e-4)


@pytest.mark.parametrize("deposit", [5_000, -2_000])
def test_a_deposit_is_invested_and_a_withdrawal_raised(run, deposit):
    found = trades(run, holdings=HELD, deposit=deposit)
    assert found.trade_value.tolist() == pytest.approx(deposit * np.array([0.6, 0.3, 0.1]), abs=2)


def test_no_more_is_withdrawn_than_there_is(run):
    with pytest.raises(qppo.InputError, match="deposit"):
        trades(run, holdings=HELD, deposit=-10_001)


def test_the_risk_before_and_after_is_the_annual_volatility(run):
    Path("calm.csv").write_text("name,weight\nBonds,1\n")
    found = trades(run, holdings=HELD, target="calm.csv")
    returns = pd.DataFrame(PRICES).pct_change()[-252:]
    for column, weights in [("risk_before", [0.6, 0.3, 0.1]), ("risk_after", found.weight)]:
        volatility = (returns @ np.array(weights)).std() * 252**0.5
        assert found[column].sum() == pytest.approx(volatility, rel=0.02)
    assert found.target_weight["Bonds"] == 1


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("Bonds,0.5", "env.cash=true"), ("Oil,1", "Oil"), ("Bonds,70\nGold,70", "140.0%")],
)
def test_weights_that_cannot_be_meant_are_refused(run, rows, cause):
    Path("wrong.csv").write_text(f"name,weight\n{rows}\n")
    with pytest.raises(qppo.InputError, match=cause):
        trades(run, target="wrong.csv")
