from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces

import qppo_lightning as qppo
from qppo_lightning.applications import historical
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.paper.inventory.tuner import RuleTuner
from qppo_lightning.policies.heads import make_head
from qppo_lightning.rollouts.actors import greedy_actor, rule_actor
from qppo_lightning.runs.race import Entrant, Race
from qppo_lightning.runs.selection import Selection
from tests.helpers import ROOT, crashing_at, returns_of, small_run, words


class Target(qppo.Simulator):
    """The best action is 5 x, for an observed x."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Box(0, 10, (1,))
    horizon, differentiable = 1, True

    def reset(self, episodes, generator, group_size=1):
        self.x = torch.rand(episodes, 1, generator=generator)
        return self.x

    def step(self, action):
        return qppo.Step(self.x, -(action - 5 * self.x).square()[:, 0])


BEST, TOO_HIGH = qppo.Rule(lambda x: 5 * x), qppo.Rule(lambda x: 5 * x + 1)


@pytest.fixture(autouse=True)
def _barely_tuned_rules(monkeypatch):
    monkeypatch.setattr(
        RuleTuner, "search", lambda self, starts, *_, **__: self.feasible(starts)[-1]
    )
    monkeypatch.setattr(historical, "_MOST_TRIALS", 0)


@pytest.mark.parametrize(
    ("env", "rule"),
    [
        ("inventory_merton", "demand_following"),
        ("inventory_periodic", "seasonal"),
        ("inventory_multi", "capped_base_stock"),
        ("portfolio5", "markowitz"),
    ],
)
def test_an_untrained_policy_is_the_rule(env, rule):
    module = qppo.make_module(env=env, algo="qppo_gae", base_rule=rule)
    simulator = as_simulator(env)
    fitted = simulator.baselines(module.objective, module.task.discount)[rule]
    ours, theirs = (
        returns_of(simulator, actor, 50)
        for actor in (greedy_actor(module.policy), rule_actor(fitted))
    )
    assert torch.allclose(ours, theirs, atol=1e-3)


def test_corrected_weights_stay_a_portfolio():
    head = make_head(spaces.Box(0, 1, (4,)), "weights", qppo.PolicyConfig())
    base = torch.tensor([[0.0, 0.1, 0.2, 0.7]]).expand(500, -1)
    weights = head.corrected(
        base, 3 * torch.randn(500, 4, generator=torch.Generator().manual_seed(0))
    )
    assert weights.min() == 0
    assert torch.allclose(weights.sum(1), torch.ones(500))
    assert head.corrected(base, torch.zeros(500, 4)).equal(base)


@pytest.mark.parametrize("algo", ["qppo_gae", "pathwise"])
def test_a_poor_rule_is_corrected_and_the_gain_reported(algo):
    keys = {"baselines": {"mine": TOO_HIGH}, "base_rule": "mine", "objective": "mean"}
    run = small_run("run", {"algo.batch_episodes": 64}, env=Target, algo=algo, **keys)
    gain = run.results["base_rule"]
    assert (gain["name"], gain["verdict"]) == ("mine", "better")
    assert gain["difference"] == pytest.approx(run.results["mean"] + 1, abs=1e-4)
    assert qppo.load_policy("run", base_rule=TOO_HIGH).predict([0.5]) == pytest.approx(2.5, abs=0.5)
    assert qppo.evaluate("run", env=Target, baselines={"mine": TOO_HIGH})["base_rule"] == gain
    with pytest.raises(qppo.InputError, match="base_rule=RULE"):
        qppo.load_policy("run").predict([0.5])
    with pytest.raises(qppo.InputError, match="Pass it again"):
        qppo.evaluate("run", env=Target)


def test_a_rule_that_training_only_spoils_is_delivered_untouched():
    run = small_run(
        "run", env=Target, algo="qppo", baselines={"mine": BEST}, base_rule="mine", episodes=256
    )
    assert (run.results["mean"], run.results["delivered_episodes"]) == (0, 0)
    seen = np.linspace(0, 1, 9, dtype=np.float32)[:, None]
    assert (qppo.load_policy("run", base_rule=lambda x: 5 * x).predict(seen) == 5 * seen).all()
    assert (qppo.load_policy("run", False, base_rule=BEST).predict(seen) != 5 * seen).any()


@pytest.mark.parametrize(("bias", "delivered"), [(0.1, 3.5), (-0.1, 3.0)])
def test_the_untouched_rule_competes_though_it_is_no_longer_among_the_candidates(bias, delivered):
    module = qppo.make_module(env=Target, baselines={"mine": TOO_HIGH}, base_rule="mine")
    module.policy.network.output.bias.data.fill_(bias)
    policy = Selection(Race([Entrant("mine", module, 1)], 1), module.task).choose().policy
    assert policy.predict([0.5]) == pytest.approx(delivered)


def test_a_built_in_rule_comes_back_with_the_run(cli):
    keys = {"env.horizon": 8, "checkpoint_seconds": 0, "evaluation.deliver": "last"}
    keys.update(env="inventory_merton", base_rule="demand_following", algo="qppo_gae", episodes=768)
    whole = small_run("whole", keys)
    with crashing_at(2):
        small_run("cut", keys)
    assert "began from the rule demand_following" in cli("resume", "cut").out
    assert cli("evaluate", "cut").json["mean"] == whole.results["mean"]

    policy, simulator = qppo.load_policy("cut"), as_simulator("inventory_merton", horizon=8)
    act = policy.actor()
    shape = (-1, *simulator.observation_space.shape)
    played = returns_of(simulator, lambda seen, *_: torch.tensor(act(seen.view(shape))), 400)
    assert float(played.mean()) == pytest.approx(whole.results["mean"], rel=1e-5)
    again = small_run("again", {"env": "inventory_merton", "env.horizon": 8}, init="cut")
    assert again.results["base_rule"]["name"] == "demand_following"
    other = words(env="inventory_merton", init="cut", base_rule="base_stock")
    assert "fit no other base_rule" in cli("train", *other).err

    runtime = pytest.importorskip("onnxruntime")
    assert cli("export", "cut").json["inputs"]["base_action"] == ["batch", 1]
    seen, base = np.ones((1, *shape[1:]), np.float32), np.float32([[7]])
    session = runtime.InferenceSession("cut/policy.onnx")
    (found,) = session.run(None, {"observation": seen, "base_action": base})
    assert found.tolist() == policy.predict(seen, base_action=base).tolist()


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_orders_from_an_uncorrected_policy_are_the_rules(cli):
    sales = ROOT / "examples/shop/sales.csv"
    small_run("run", {"env.file": sales}, env="replenishment", base_rule="s_S", episodes=128)
    policy = qppo.load_policy("run")
    given = [f"sales={sales}", f"stock={ROOT}/examples/shop/stock.csv"]
    orders = []
    for bias, rule in ((0, "s_S"), (0, "policy"), (3, "policy")):
        policy.clear_output()
        policy.network.output.bias.data[0] = bias
        qppo.save_policy(policy, "run/policy.pt")
        assert cli("act", "run", *given, f"rule={rule}").json["by"] == rule
        orders.append(pd.read_csv("orders.csv")["order"])
    assert orders[0].equals(orders[1])
    assert orders[2].sum() > orders[0].sum() > 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("env=portfolio3 base_rule=markovitz", "Did you mean markowitz"),
        ("env=zero_mean base_rule=optimal", "actions that are amounts"),
        ("env=portfolio3 base_rule=nowhere:rule", "cannot be imported"),
    ],
)
def test_a_bad_rule_is_refused_before_training(cli, keys, cause):
    outcome = cli("train", *keys.split(), "out=run")
    assert (outcome.status, cause in outcome.err, Path("run").exists()) == (2, True, False)
