"""A portfolio's accounts, terms, rules and trades."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.risk import portfolios
from qppo_lightning.rollouts.episodes import rollout
from qppo_lightning.runs import selection
from tests.helpers import fit
from tests.shops import TINY_MARKET, random_prices, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
PRICES = random_prices(160, [0.01, 0.02, 0.03, 0.015])
NAMES = ["AAA", "=B", "007", "DDD"]


def portfolio_of(prices=PRICES, **settings):
    return as_simulator("allocation", file=write_table("prices.csv", prices, freq="D"), **settings)


def walk(portfolio, rows, action):
    steps = []
    for _ in portfolio.begin_walk(rows, None):
        portfolio.step(action())
        steps.append(portfolio.step_info())
    return {key: torch.cat([step[key] for step in steps]).numpy() for key in steps[0]}


def test_two_days_by_hand():
    """Half is invested, and a quarter of the way is traded. A day's interest is 0.1%."""
    prices = np.array([[100.0, 100]] * 2 + [[110, 90], [110, 99]] * 4)
    portfolio = portfolio_of(
        prices,
        fee=0.01,
        cash=True,
        cash_rate=1.001**365.25 - 1,
        horizon=2,
        columns=["s0", "s1"],
        holdout=0,
    )
    found = walk(portfolio, range(1, 3), lambda: torch.tensor([[[0, -np.log(3), 0]] * 2]).float())
    drifted = np.array([0.275, 0.225]) / 1.0005
    moved = drifted + (0.25 - drifted) / 4
    np.testing.assert_allclose(found["weight"], [[0.25, 0.25], moved], atol=1e-6)
    second = 0.1 * moved[1] + 0.001 * (1 - moved.sum()) - 0.01 * np.abs(moved - drifted).sum()
    np.testing.assert_allclose(found["gain"], [0.0005 - 0.005, second], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["inverse_variance", "minimum_variance", "minimum_cvar", "hierarchical_risk_parity"]
)
def test_a_rule_sees_no_later_price(name):
    def weights(prices):
        portfolio = portfolio_of(prices)
        own = {"rule": name, "level": 0.1, "pace": 1.0, "half_life": 5, "window": 24}
        rule = portfolio.restore_rule(own)
        return walk(portfolio, range(44, 56), lambda: rule.act(portfolio.observe()))["weight"]

    changed = PRICES.copy()
    changed[50:] *= [1.1, 0.8, 1.05, 0.9]
    before, after = weights(PRICES), weights(changed)
    np.testing.assert_array_equal(before[:6], after[:6])
    assert not np.allclose(before[6], after[6])


def test_every_decision_keeps_the_terms_while_assets_come_and_go():
    prices, noise = PRICES.copy(), torch.Generator().manual_seed(0)
    prices[:50, 0] = prices[101:, 1] = np.nan
    portfolio = portfolio_of(prices, max_weight=0.4, rebalance_every=5, horizon=5)
    found = walk(portfolio, range(20, 160), lambda: 3 * torch.randn(1, 4, 3, generator=noise))
    np.testing.assert_allclose(found["weight"].sum(1), 1, atol=1e-5)
    np.testing.assert_array_equal(found["weight"] > 0, np.isfinite(prices[20:]))
    traded = np.flatnonzero(found["turnover"])
    assert set(traded) == {*range(0, 140, 5), 81}  # and once, to sell what has no price any more
    assert found["weight"][traded].max() <= 0.4 + 1e-6


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_weight": 0.2}, "only 4 assets.*at least 0.25"),
        ({"cash_rate": 0.1}, "env.cash=true"),
        ({"columns": ["s0"]}, "one asset"),
    ],
)
def test_terms_that_cannot_hold_are_refused(settings, cause):
    with pytest.raises(qppo.InputError, match=cause):
        portfolio_of(**settings)


def test_the_order_of_the_columns_makes_no_difference():
    def trained(order):
        file = write_table("prices.csv", PRICES[:, order], freq="D")
        module = qppo.make_module(TINY_MARKET, {"env.file": file, "algo.lr": 0.1}, env="allocation")
        fit(module)
        return module.play(2, torch.Generator().manual_seed(0))["next", "info", "weight"]

    plain = trained([0, 1, 2, 3])
    assert plain.std() > 0.01
    torch.testing.assert_close(trained([2, 0, 3, 1]), plain[..., [2, 0, 3, 1]], atol=1e-4, rtol=0)


def test_an_evaluation_is_never_mirrored_and_validation_has_dates_of_its_own():
    portfolio = portfolio_of(horizon=5, fee=0)
    apart = portfolio.for_validation()
    assert portfolio.span.stop <= apart.span.start < apart.span.stop == 120
    real = torch.tensor(PRICES[1:] / PRICES[:-1] - 1).mean(1).float()
    unsplit = portfolio_of(horizon=5, fee=0, holdout=0).for_evaluation()
    for simulator, is_real in ((unsplit, True), (apart, False), (portfolio, False)):
        equal = lambda *_: torch.tensor([0, 30.0, 0]).expand(4, 4, 3)  # noqa: E731
        gains = rollout(simulator, equal, 4, torch.Generator().manual_seed(0), 1)[
            "next", "info", "gain"
        ]
        assert torch.allclose(gains.T[-5:], real[simulator.rows[-6:-1]], atol=1e-6) == is_real


@pytest.mark.parametrize("held_out", [0, 10, 40])
def test_validation_counts_its_own_dates_alone(held_out):
    portfolio = portfolio_of(PRICES[: 120 + held_out], horizon=5, holdout=held_out)
    facts = portfolio.for_validation().describe()["holdout"]
    assert (facts["rows"], facts["independent_windows"]) == (30, 6)


@pytest.mark.parametrize(("low", "replaced"), [(-0.1, False), (0.1, True)])
def test_an_earlier_policy_is_delivered_only_if_it_is_clearly_better(monkeypatch, low, replaced):
    def with_a_poor_end(module, play=qppo.Pathwise.play_validation):
        found = play(module)
        return found._replace(returns=found.returns - 100 * (module.progress_fraction == 1))

    def each_worse_than_the_one_before(*arguments, validate=selection.validate, **keys):
        found = validate(*arguments, **keys)
        return found._replace(returns=found.returns + 100 * next(calls))

    calls = itertools.count(0, -1)  # the finalist plays before the last policy
    monkeypatch.setattr(qppo.Pathwise, "play_validation", with_a_poor_end)
    monkeypatch.setattr(selection, "validate", each_worse_than_the_one_before)
    found = qppo.Comparison(1, (low, 2), "better" if low > 0 else "level", False)
    monkeypatch.setattr(selection, "compare", lambda *_: found)
    file = write_table("prices.csv", PRICES, freq="D")
    keys = {"env.file": file, "env.horizon": 5, "base_rule": None}
    results = qppo.train(TINY_MARKET, keys, env="allocation", out="run").results
    assert (results["delivered_episodes"] < results["train_episodes"]) == replaced


@pytest.mark.parametrize("cap", [1.0, 0.3])
def test_the_optimisers_agree_with_skfolio(cap):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.moments import LedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    noise = np.random.default_rng(0)
    returns = noise.normal(0, [0.01, 0.02, 0.03, 0.015, 0.04], (120, 5)) + noise.normal(
        0, 0.01, (120, 1)
    )
    shrunk = MeanRisk(
        prior_estimator=EmpiricalPrior(covariance_estimator=LedoitWolf()), max_weights=cap
    )
    np.testing.assert_allclose(
        portfolios.minimum_variance(portfolios.shrunk_covariance(returns), cap),
        shrunk.fit(returns).weights_,
        atol=2e-3,
    )
    tail = MeanRisk(risk_measure=skfolio.RiskMeasure.CVAR, cvar_beta=0.9, max_weights=cap)
    np.testing.assert_allclose(
        portfolios.minimum_cvar(returns, cap, 0.1), tail.fit(returns).weights_, atol=2e-3
    )


def test_both_risk_parities_agree_with_skfolio():
    optimization = pytest.importorskip("skfolio.optimization")
    noise = np.random.default_rng(0)
    returns = noise.normal(0, 0.01, (200, 3)) @ noise.normal(size=(3, 9))
    returns += noise.normal(0, noise.uniform(0.005, 0.03, 9), (200, 9))
    for ours, theirs in (
        (portfolios.risk_parity, optimization.RiskBudgeting),
        (portfolios.hierarchical_risk_parity, optimization.HierarchicalRiskParity),
    ):
        found = ours(np.cov(returns.T))
        np.testing.assert_allclose(found, theirs().fit(returns).weights_, atol=1e-4)


def test_a_window_opens_with_the_holdings_that_a_slow_rule_has_come_to():
    """One asset gains 0.3% a day on the other, so a slow rule lags behind equal weights."""
    portfolio = portfolio_of(100 * np.array([1.0031, 1.0001]) ** np.arange(700)[:, None], fee=0)
    slow = lambda *_: torch.tensor([[[0, -4.5, 0]] * 2])  # noqa: E731
    walked = walk(portfolio, range(20, 600), slow)["weight"][-1, 0]
    tested = portfolio.for_evaluation()
    window = rollout(tested, slow, 1, torch.Generator().manual_seed(0), 1)["next", "info", "weight"]
    lag = (window[0, tested.lead_in, 0] - 0.5) / (walked - 0.5)
    assert 2 / 3 < lag < 1  # trading after a stride, not during it, closes a little more of the gap


def test_only_training_pays_for_turnover_beyond_the_fees():
    def mean_return(tested, **settings):
        portfolio = portfolio_of(reflect=0, **settings)
        portfolio = portfolio.tested_on(portfolio.span) if tested else portfolio
        busy = lambda *_: torch.tensor([0, 30.0, 0]).expand(8, 4, 3)  # noqa: E731
        episodes = rollout(portfolio, busy, 8, torch.Generator().manual_seed(0), 1)
        return episodes["next", "return"][:, -1].mean()

    assert mean_return(False) < mean_return(False, turnover_penalty=0) == mean_return(True)


def test_inverse_variance_is_that_of_pandas():
    portfolio = portfolio_of()
    rule = portfolio.restore_rule(
        {"rule": "inverse_variance", "level": 0.1, "half_life": 10, "pace": 1.0}
    )
    found = walk(portfolio, range(150, 160), lambda: rule.act(portfolio.observe()))["weight"]
    inverse = 1 / (pd.DataFrame(PRICES).pct_change() ** 2).ewm(halflife=10).mean()[150:]
    np.testing.assert_allclose(found, inverse.div(inverse.sum(axis=1), axis=0), atol=1e-4)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("portfolio")
    file = write_table(folder / "prices.csv", PRICES, NAMES, "D")
    given = {
        "env.file": file,
        "env.max_weight": 0.5,
        "limit.of": "max_drawdown",
        "limit.ceiling": 50,
    }
    return qppo.train(TINY_MARKET, given, env="allocation", out=folder / "run")


def test_trades_pay_for_themselves_and_odd_tickers_are_named(run, cli):
    prices = np.column_stack([PRICES, PRICES[:, 0]])
    prices[-9:, 3] = np.nan
    write_table("latest.csv", prices, [*NAMES, "NEW"], "D")
    Path("held.csv").write_text("Ticker,Shares\naaa,100\n007,1\nDDD,5\nXYZ,3\nCash,500\n")
    command = ["act", run.path, "prices=latest.csv", "holdings=held.csv"]
    assert len(cli(*command).summary["held_back"]) == 3  # they would get DDD's share
    held = pd.read_csv("trades.csv")
    assert held[["shares", "trade_value"]].isna().all(axis=None)
    assert held["flag"].str.contains("doubt on DDD").all()
    found = cli(*command, "accept=[DDD]").json
    assert pd.read_csv("trades.csv")["shares"].equals(held["proposed"])
    assert [found[key] for key in ("unknown", "stale", "missing_from_holdings")] == [
        ["NEW", "XYZ"],
        ["DDD"],
        ["=B"],
    ]
    trades = pd.read_csv("trades.csv", dtype={"name": str}).set_index("name")
    assert list(trades.index) == ["AAA", "'=B", "007"]
    fees = 0.001 * trades["trade_value"].abs().sum()
    assert trades["trade_value"].sum() + fees == pytest.approx(500)
    after = (trades["shares"] + np.array([100, 0, 1])) * PRICES[-1, :3]
    np.testing.assert_allclose(after / after.sum(), trades["weight"], atol=1e-6)
    assert trades["weight"].max() <= 0.5 + 1e-6
    assert run.results["limit"]["met"]


def test_a_column_of_cash_is_money_and_the_value_is_what_was_counted(run, cli):
    write_table("latest.csv", np.column_stack([PRICES, np.ones(160)]), [*NAMES, "MM"], "D")
    Path("held.csv").write_text("Ticker,Shares\nAAA,10\nMM,500\nXYZ,3\nTotal,\n")
    found = cli("act", run.path, "prices=latest.csv", "holdings=held.csv").json
    assert found["value"] == pytest.approx(10 * PRICES[-1, 0] + 500)
    named = [found[key] for key in ("cash", "cash_rows", "left_out", "stale", "held_back")]
    assert named == [500, ["MM"], ["XYZ"], [], []]
    assert (
        cli("act", run.path, "prices=latest.csv", "holdings=held.csv", "cash=7").json["cash"] == 7
    )


def test_prices_in_another_unit_and_a_slip_are_flagged(run, cli):
    prices = PRICES * [100, 1, 1, 1]
    prices[-1, 3] *= 1.8
    write_table("latest.csv", prices, NAMES, "D")
    others = "".join(f"{name},99,\n" for name in NAMES[1:])
    Path("held.csv").write_text(f"Ticker,Shares,Value\nAAA,1,{PRICES[-1, 0]}\n{others}")
    found = cli("act", run.path, "prices=latest.csv", "holdings=held.csv").summary
    flags = found["flags"]
    assert found["held_back"] == NAMES
    assert {name: [flag.split()[1] for flag in own] for name, own in flags.items()} == {
        "AAA": ["prices", "shares"],
        "DDD": ["recent"],
    }


def test_a_missing_last_price_moves_no_money(run):
    def trades(prices):
        held = pd.Series({**dict.fromkeys(NAMES, 10), "cash": 900}, name="shares")
        file = write_table("latest.csv", prices, NAMES, "D")
        return qppo.act(run, prices=file, holdings=held).set_index("name")

    weekend = np.vstack([PRICES, [[np.nan, np.nan, np.nan, PRICES[-1, 3] * 1.01]] * 2])
    assert trades(weekend)["trade_value"].equals(trades(PRICES)["trade_value"])
    blank, last_known = PRICES.copy(), PRICES.copy()
    blank[-1, 0], last_known[-1, 0] = np.nan, PRICES[-2, 0]
    assert trades(blank)["trade_value"].equals(trades(last_known)["trade_value"])
    assert trades(blank)["flag"].str.contains("last price is missing").tolist() == [1, 0, 0, 0]


def test_holdings_far_from_the_target_go_there_at_once_and_near_ones_at_their_pace(run):
    def trades(**holdings):
        file = write_table("latest.csv", PRICES, NAMES, "D")
        return qppo.act(run, prices=file, rule="inverse_variance", **holdings)

    target = trades()["weight"]
    far = trades(holdings=pd.Series({NAMES[target.argmin()]: 100}, name="shares"))
    np.testing.assert_allclose(far[["weight", "target_weight"]].T, [target] * 2, atol=1e-6)
    near = trades(holdings=pd.Series(list(900 * target + 25), NAMES, name="value"))
    np.testing.assert_allclose(near["target_weight"], target, atol=1e-6)
    assert not near["flag"].any()


def test_too_few_prices_for_the_largest_weight_get_advice_that_act_can_follow(run, cli):
    write_table("latest.csv", PRICES[:, :1], NAMES[:1], "D")
    assert "Give today's prices of =B, 007, DDD" in cli("act", run.path, "prices=latest.csv").err


@pytest.mark.parametrize("as_returns", [False, True])
def test_an_asset_that_goes_to_zero_loses_everything_and_ends(as_returns):
    prices = PRICES.copy()
    prices[100:, 0] = 0
    returns = pd.DataFrame(prices).pct_change().fillna(0).to_numpy()
    portfolio = portfolio_of(returns if as_returns else prices, fee=0)
    found = walk(portfolio, range(99, 103), lambda: torch.tensor([0, 30.0, 0]).expand(1, 4, 3))
    assert found["gain"][0] == pytest.approx((returns[100, 1:].sum() - 1) / 4, abs=1e-6)
    np.testing.assert_allclose(found["weight"][1:], [[0, 1 / 3, 1 / 3, 1 / 3]] * 3, atol=1e-6)
    with pytest.raises(qppo.InputError, match=r"loses everything.*env=allocation"):
        as_simulator("portfolio_history", file="prices.csv")


def walk_on(returns):
    file = write_table("prices.csv", 100 * (1 + returns).cumprod(0), freq="B")
    given = {"env.file": file, "env.fee": 0.001, "wandb.mode": "disabled"}
    return qppo.backtest(given, env="allocation", folds=1)


@pytest.mark.slow
def test_on_noise_it_stays_near_the_best_rule_trades_little_and_claims_no_edge():
    found = walk_on(np.random.default_rng(7).normal(2e-4, 0.01, (3000, 8)))
    best = found["baselines"][found["comparison"]["baseline"]]
    assert found["comparison"]["verdict"] != "better"
    assert found["policy"]["cvar"] > 1.05 * best["cvar"]
    assert found["policy"]["turnover"] < 0.01


@pytest.mark.slow
def test_where_risk_moves_between_assets_it_follows():
    rng = np.random.default_rng(8)
    stormy = (rng.random((3000, 6)) < 0.01).cumsum(0) % 2
    found = walk_on(2e-4 + rng.normal(0, 0.005 + 0.02 * stormy))
    assert found["policy"]["cvar"] > 0.75 * found["baselines"]["equal_weights"]["cvar"]
    assert found["comparison"]["verdict"] != "worse"
