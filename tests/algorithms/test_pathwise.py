"""Gradients through the simulator."""

import pytest
import torch
from scipy import stats

import qppo_lightning as qppo
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.rollouts.episodes import rollout
from tests.helpers import fit, greedy_returns, small_run, words
from tests.toys import GaussianWalk, Level

BIAS_ONLY = qppo.PolicyConfig(widths=[], scale_observations=False)
Z = stats.norm.ppf(0.1)


class SmoothLevel(Level):
    differentiable = True


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(
    ("objective", "z"), [("quantile", Z), ("cvar", -stats.norm.pdf(Z) / 0.1), ("mean", 0)]
)
def test_a_step_is_the_closed_form_gradient(objective, z):
    """R = 4a - a^2 / 2 + aZ has the slope 4 - a + z, and a = 4 + 4 * bias starts at 2."""
    plain = {"schedule": "power", "max_grad_norm": None, "normalize_advantages": False}
    config = qppo.PathwiseConfig(**plain, lr=1, smoothing=0.05, batch_episodes=200_000)
    module = qppo.Pathwise(
        SmoothLevel(), config, qppo.Task(objective=objective, episodes=200_000), BIAS_ONLY
    )
    module.policy.network.output.bias.data.fill_(-0.5)
    fit(module)
    assert module.policy.network.output.bias.item() + 0.5 == pytest.approx(4 * (2 + z), abs=0.06)


def test_a_mirrored_market_moves_the_other_way():
    given = {"algo.mirror_market": True, "env.horizon": 4}
    episodes = qppo.make_module(given, algo="pathwise", env="portfolio5").play(6, seeded())
    prices = episodes["observation"][..., -5:].detach()
    moves = prices[:, 1:] / prices[:, :-1] - 1
    assert moves.abs().max() > 0.02
    assert (moves[:3] + moves[3:]).abs().max() < 0.002  # twice the drift


def test_an_action_past_its_bound_keeps_its_value_and_a_fading_gradient():
    head = qppo.make_module(algo="pathwise", env="examples.hedging:Hedging").policy.head
    choice = torch.tensor([[0.5], [1.5], [-2.0]], requires_grad=True)  # the deviation is 0.5
    action = head.action(head.soften(choice, torch.Generator()))
    torch.testing.assert_close(action, head.action(choice))
    slopes = torch.autograd.grad(action.sum(), choice)[0]
    torch.testing.assert_close(slopes[:, 0], 0.5 * torch.tensor([0.0, -1, -2]).exp())


def test_the_portfolio_s_gradient_matches_finite_differences():
    module = qppo.make_module(
        {"env.horizon": 8, "env.fee": 0.01}, algo="pathwise", env="portfolio3"
    )
    torch.nn.init.normal_(module.policy.network.output.weight, std=0.02, generator=seeded())
    bias = module.policy.network.output.bias

    def mean():
        return module.play(200, seeded())["next", "return"][:, -1].double().mean()

    (gradient,) = torch.autograd.grad(mean(), bias)
    for step, expected in zip(0.01 * torch.eye(3), gradient.tolist(), strict=True):
        bias.data.copy_(step)
        above = mean().item()
        bias.data.copy_(-step)
        assert (above - mean().item()) / 0.02 == pytest.approx(expected, abs=0.01)


def test_orders_stay_whole_and_values_are_those_of_a_plain_rollout():
    module = qppo.make_module({"env.horizon": 12}, algo="pathwise", env="inventory_multi")
    torch.nn.init.normal_(module.policy.network.output.weight, std=0.05, generator=seeded())
    played = module.play(8, seeded())
    plain = rollout(module.simulator, greedy_actor(module.policy), 8, seeded(), 0.99)
    assert played["next", "return"].requires_grad
    assert played["action"].equal(plain["action"].float())
    assert played["next", "return"].equal(plain["next", "return"])


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_an_inventory_is_learned_in_a_few_batches(precision):
    module = qppo.make_module(algo="pathwise", env="inventory_uniform", episodes=5_000)
    fit(module, precision=precision)
    assert qppo.Quantile(0.1).value(greedy_returns(module)) > 110


@pytest.mark.parametrize(
    "changes",
    [
        {"differentiable": False},
        {"step": lambda s, a: qppo.Step(s.state, a[:, 0].detach())},
        {"step": lambda s, a: qppo.Step(s.state, torch.tensor(a.numpy()[:, 0]))},
    ],
)
def test_a_simulator_without_a_gradient_is_sent_to_another_algorithm(changes):
    with pytest.raises(qppo.InputError, match="Use algo=qppo_gae"):
        small_run(
            "run",
            algo="pathwise",
            env=type("Mine", (GaussianWalk,), {"differentiable": True, **changes}),
        )


def test_the_hedging_example_runs(cli):
    keys = words(
        algo="pathwise", env="examples.hedging:Hedging", objective="cvar", discount=1, out="run"
    )
    assert cli("train", *keys).status == 0
    results = qppo.resume("run").results
    assert results["baselines"]["delta_hedge"]["cvar"] == pytest.approx(-1.35, abs=0.2)
    assert results["cvar"] > -2.5  # holding half a share throughout has about -4
