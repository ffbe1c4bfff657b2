"""Single updates against hand calculations, closed forms and TorchRL."""

import math

import pytest
import torch
from scipy import stats
from tensordict import TensorDict
from tensordict.nn import (
    ProbabilisticTensorDictModule,
    ProbabilisticTensorDictSequential,
    TensorDictModule,
)
from torchrl.modules import IndependentNormal
from torchrl.objectives import ClipPPOLoss

import qppo_lightning as qppo
from qppo_lightning.algorithms.losses import clipped_surrogate, minus_group_baseline, ratio_from
from qppo_lightning.algorithms.schedules import Progress, policy_factor, quantile_step_size
from tests.helpers import FIXED, ONE_PASS, fit
from tests.toys import GaussianWalk, SharedWalk

PLAIN = {**FIXED, "schedule": "power", "max_grad_norm": None, "normalize_advantages": False}
PLAIN_QUANTILE = {**PLAIN, "smoothing": 0, "min_tail_episodes": 0, "entropy_bonus": 0}
# With no hidden layers and a zero observation, the policy is N(bias, 1).
BIAS_ONLY = qppo.PolicyConfig(widths=[], initial_std=1, final_std=1, scale_observations=False)


def bias(module):
    return module.policy.network.output.bias.item()


def test_qppo_by_hand():
    """Two episodes, lengths 1 and 2, drawn under N(0, 1) and updated from N(0.1, 1)."""
    config = qppo.QPPOConfig(
        **{**ONE_PASS, **PLAIN_QUANTILE, "batch_episodes": 2},
        lr=0.1,
        critic_lr=0.5,
        quantile_lr=0.4,
        min_length=1,
        lengths_per_update=1,
    )
    task = qppo.Task(alpha=0.25, discount=1, episodes=2)
    module = qppo.QPPO(GaussianWalk(2), config, task, BIAS_ONLY)
    actions = torch.tensor([[1.0, -2.0], [-1.0, -2.0]])
    zeros = torch.zeros(2, 2, 1)
    episodes = {
        **dict.fromkeys(("observation", "inputs"), zeros),
        **dict.fromkeys(("time", "return"), zeros[..., 0]),
        "raw_action": actions.unsqueeze(-1),
        "log_prob": torch.distributions.Normal(0, 1).log_prob(actions),
        "mask": torch.ones(2, 2, dtype=torch.bool),
        "next": {"return": torch.tensor([[-1.0, 3.0], [2.0, -1.0]])},
    }
    module.collect = lambda: TensorDict(episodes, [2, 2])
    module.shuffled_lengths = lambda: [torch.tensor([1]), torch.tensor([0])]
    module.warmed_up = True  # both quantile estimates stay at 0
    module.policy.network.output.bias.data.fill_(0.1)
    module.baseline.output.bias.data.fill_(-0.25)
    fit(module)

    # Length 2. Only episode 1 is below, so the advantages are 0.25 and -0.75.
    ratios = math.exp(0.1 * -1 - 0.01), math.exp(0.1 * -3 - 0.01)
    assert ratios[1] < 0.8 < ratios[0]  # episode 1 is clipped and gives no gradient
    second_estimate = 0.4 * (0.25 - ratios[1] / 2)
    mean = 0.1 + 0.1 * (ratios[0] * 0.25 * (-1 - 2 * 0.1)) / 2
    # Length 1, under the new mean. Only episode 0 is below, and nothing is clipped.
    ratios = math.exp(mean - mean**2 / 2), math.exp(-mean - mean**2 / 2)
    first_estimate = 0.4 * (0.25 - ratios[0] / 2)
    mean += 0.1 * (ratios[0] * -0.75 * (1 - mean) + ratios[1] * 0.25 * (-1 - mean)) / 2

    assert module.tracker.estimate[:, 0].tolist() == pytest.approx(
        [first_estimate, second_estimate], abs=1e-6
    )
    assert bias(module) == pytest.approx(mean, abs=1e-6)
    assert module.baseline.output.bias.tolist() == pytest.approx([-0.5, -0.5])


def test_qpo_direction_is_the_analytic_gradient():
    """R ~ N(3 mu, 6), so -dF/dmu at the quantile is 3 times the density there."""
    config = qppo.QPOConfig(**{**PLAIN_QUANTILE, "batch_episodes": 400_000}, lr=1)
    module = qppo.QPO(GaussianWalk(3), config, qppo.Task(discount=1, episodes=400_000), BIAS_ONLY)
    fit(module)
    assert bias(module) == pytest.approx(3 * stats.norm.pdf(stats.norm.ppf(0.1)) / 6**0.5, rel=0.02)


def test_reinforce_direction_is_the_gradient_of_the_mean():
    config = qppo.PolicyGradientConfig(**{**PLAIN, "batch_episodes": 200_000}, lr=1)
    task = qppo.Task(discount=0.5, episodes=200_000)
    module = qppo.REINFORCE(GaussianWalk(2), config, task, BIAS_ONLY)
    fit(module)
    assert bias(module) == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize(("plus", "expected"), [(False, 0.2), (True, 1.0)])
def test_spsa_is_exact_on_a_linear_objective(plus, expected):
    config = qppo.SPSAConfig(**PLAIN, lr=0.1, plus=plus, plus_factor=5)
    module = qppo.SPSA(GaussianWalk(2), config, qppo.Task(discount=1, episodes=256), BIAS_ONLY)
    fit(module)
    assert bias(module) == pytest.approx(expected, abs=1e-4)


def test_projection_keeps_parameters_in_the_box():
    config = qppo.QPPOConfig(**ONE_PASS, lr=0.5, parameter_bound=0.05)
    module = qppo.QPPO(GaussianWalk(), config, qppo.Task(episodes=2000), BIAS_ONLY)
    fit(module)
    assert bias(module) == pytest.approx(0.05)


def test_truncated_qpo_simulates_and_updates_one_length_an_iteration():
    config = qppo.QPOConfig(min_length=2, batch_episodes=10, min_tail_episodes=0)
    module = qppo.QPO(GaussianWalk(4), config, qppo.Task(episodes=300), BIAS_ONLY)
    fit(module)
    visits = module.tracker.steps[:, 0]
    assert visits.sum() == 30
    assert visits.min() > 3
    assert module.progress.env_steps == 10 * (visits * torch.tensor([2, 3, 4])).sum()


def test_the_paper_preset_visits_every_length_in_shuffled_order():
    module, visited = qppo.make_module(env="zero_mean", preset="paper", episodes=10), []
    module.update = lambda episodes, rows, update=module.update: (
        visited.append(module.lengths[rows].item()) or update(episodes, rows)
    )
    fit(module)
    orders = [tuple(visited[i : i + 5]) for i in range(0, len(visited), 5)]
    assert {tuple(sorted(order)) for order in orders} == {(16, 17, 18, 19, 20)}
    assert len(set(orders)) > 1


def test_clipped_surrogate_matches_torchrl():
    mean, action, old, advantage = torch.randn(4, 50, 1, generator=torch.Generator().manual_seed(0))
    actor = ProbabilisticTensorDictSequential(
        TensorDictModule(lambda x: (x, torch.ones_like(x)), ["observation"], ["loc", "scale"]),
        ProbabilisticTensorDictModule(
            ["loc", "scale"], ["action"], distribution_class=IndependentNormal, return_log_prob=True
        ),
    )
    critic = TensorDictModule(torch.nn.Linear(1, 1), ["observation"], ["state_value"])
    new = torch.distributions.Normal(mean, 1).log_prob(action)[:, 0]
    old = new + 0.3 * old[:, 0]
    batch = {"observation": mean, "action": action, "action_log_prob": old}
    batch = TensorDict({**batch, "advantage": advantage, "value_target": advantage}, [50])
    peer = ClipPPOLoss(actor, critic, clip_epsilon=0.2, entropy_bonus=False, functional=False)(
        batch
    )
    ours = clipped_surrogate(ratio_from(new - old), advantage[:, 0], 0.2)
    assert ours.item() == pytest.approx(-peer["loss_objective"].item(), abs=1e-6)


def test_gae_by_hand_with_an_early_end():
    module = qppo.PPO(GaussianWalk(3))
    mask = torch.tensor([[True, True, True], [True, True, False]])
    ends = {"terminated": torch.tensor([[0, 0, 1], [0, 1, 0]]).bool(), "truncated": mask & False}
    episodes = TensorDict({"mask": mask, "next": ends}, [2, 3])
    advantage = module.gae(episodes, 1.0 * mask, torch.full((2, 3), 4.0), 0.5, 0.5)
    assert advantage.tolist() == [[-1 - 1.75 / 4, -1.75, -3], [-1.75, -3, 0]]


def test_ppo_bootstraps_a_truncation_but_not_a_termination():
    module = qppo.make_module(algo="ppo", env="gym:tests.toys:Strict-v0", episodes=64)
    fit(module)
    episodes = module.collector.sample(64, torch.Generator().manual_seed(0))
    survived = ~episodes["next", "terminated"].any(1)
    assert (module.value_past_truncation(episodes).sum(1) > 0).equal(survived)


def test_the_critic_learns_the_probability_of_ending_above_the_quantile():
    """After t of 4 steps, the rest of the return is N(0, 2 (4 - t))."""
    config = qppo.QPPOGAEConfig(
        **ONE_PASS, final_gae_lambda=None, lr=1e-12, smoothing=0, gae_lambda=0.9
    )
    task = qppo.Task(alpha=0.3, discount=1, episodes=10_000)
    module = qppo.QPPOGAE(GaussianWalk(4), config, task, BIAS_ONLY)
    fit(module)
    episodes = module.collector.sample(2000, torch.Generator().manual_seed(0))
    advantage, steps = module.compute_advantages(episodes)
    lead = episodes["return"] - module.tracker.estimate.item()
    truth = torch.special.ndtr(lead / (2 * (4 - episodes["time"])).sqrt())
    assert (1 + steps["value_target"] - advantage - truth).abs().mean() < 0.025


@pytest.mark.parametrize(("epochs", "held"), [(1, True), (2, False)])
def test_noise_is_held_only_while_the_ratio_stays_at_one(epochs, held):
    config = qppo.QPPOConfig(hold_noise=True, minibatch_episodes=256, epochs=epochs)
    module = qppo.QPPO(GaussianWalk(5), config, policy=BIAS_ONLY)
    actions = module.collector.sample(2000, torch.Generator().manual_seed(0))["action"][..., 0]
    assert actions[:, 0].std() == pytest.approx(1, abs=0.05)
    assert bool((actions == actions[:, :1]).all()) == held


def test_a_mirrored_batch_reveals_the_drift_that_market_noise_hides():
    """Without fees, the mean's gradient in a softmax's logits is w (drift - w . drift) value."""
    settings = {"env.horizon": 1, "env.fee": 0, "policy.widths": [], "algo.lr": 1.0}
    settings.update({f"algo.{key}": value for key, value in PLAIN.items() if key not in FIXED})
    settings.update({"algo.batch_episodes": 20_000, "algo.bias_lr_scale": 1})
    settings.update({"policy.initial_std": 0.05, "algo.antithetic": False})
    exact, errors = 0.2 * 1e-4 * torch.arange(-2, 3) * 100, {}
    for mirror in (True, False):
        settings["algo.mirror_market"] = mirror
        module = qppo.make_module(settings, algo="reinforce", env="portfolio5", episodes=20_000)
        module.policy.network.output.weight.data.zero_()
        fit(module)
        errors[mirror] = (module.policy.network.output.bias - exact).norm() / exact.norm()
    assert errors[True] < 0.06
    assert errors[False] > 1


def test_mirroring_is_skipped_with_a_warning_where_noise_is_not_symmetric():
    with pytest.warns(qppo.QppoWarning, match="no effect"):
        mirrored = qppo.QPPO("inventory_uniform", qppo.QPPOConfig(mirror_market=True))
    first, second = (
        module.collector.sample(8, torch.Generator().manual_seed(0))["next", "reward"]
        for module in (mirrored, qppo.QPPO("inventory_uniform"))
    )
    assert first.equal(second)


def test_group_baseline_leaves_each_episode_out():
    assert minus_group_baseline(torch.tensor([1.0, 2, 6]), 3).tolist() == [-3, -1.5, 4.5]


def test_schedules():
    stepped = qppo.QPOConfig(schedule="stepped", lr_decay=0.8, lr_decay_episodes=100, quantile_lr=2)
    progress = Progress(episodes=250, iterations=15)
    assert policy_factor(stepped, progress, 0.25) == pytest.approx(0.8**2)
    assert quantile_step_size(stepped, progress) == pytest.approx(2 * 0.9**2)
    power = qppo.QPOConfig(schedule="power", lr_power=1, quantile_lr_power=0.75, quantile_lr=2)
    assert policy_factor(power, progress, 0.25) == 1 / 16
    assert quantile_step_size(power, progress) == 2 / 8
    assert policy_factor(qppo.QPOConfig(), progress, 0.25) == 0.75
    with pytest.warns(qppo.QppoWarning, match="wrong way round"):
        qppo.QPOConfig(schedule="power", lr_power=0.6, quantile_lr_power=0.9)


@pytest.mark.parametrize("objective", ["quantile", "cvar"])
@pytest.mark.parametrize("variant", ["plain", "antithetic", "held", "per step"])
def test_the_shipped_estimator_is_the_analytic_gradient(variant, objective):
    """Groups and smoothing on R = 3 mu + noise, which a kernel of half a deviation widens."""
    episodes = 200_000
    shared = {**ONE_PASS, **PLAIN, "lr": 1, "smoothing": 0.5, "group_size": 2, "quantile_lr": 1e-9}
    shared.update(batch_episodes=episodes, minibatch_episodes=episodes, critic_lr=1e-9)
    config = qppo.QPPOConfig(
        **shared, antithetic=variant == "antithetic", hold_noise=variant == "held"
    )
    task = qppo.Task(discount=1, episodes=episodes, objective=objective)
    module = qppo.QPPO(SharedWalk(3), config, task, BIAS_ONLY)
    if variant == "per step":
        module = qppo.QPPOGAE(
            SharedWalk(3),
            qppo.QPPOGAEConfig(**shared, gae_lambda=1, final_gae_lambda=None),
            task,
            BIAS_ONLY,
        )
    fit(module)

    std = math.sqrt(3 + (9 if variant == "held" else 3))
    smoothed, q = stats.norm(0, std * math.hypot(1, 0.5)), std * stats.norm.ppf(0.1)
    gradient = 3 * (smoothed.pdf(q) if objective == "quantile" else smoothed.cdf(q) / 0.1)
    # Opposite noise counts twice, held noise once for each step, and a mean over steps divides.
    scale = {"plain": 1, "antithetic": 2, "held": 3, "per step": 1 / 3}[variant]
    assert bias(module) == pytest.approx(scale * gradient, rel=0.03)


def test_a_fitted_group_baseline_is_used_as_far_as_it_helps():
    noise, own = torch.randn(2, 20_000, generator=torch.Generator().manual_seed(0))
    shared = noise[::2].repeat_interleave(2) + 0.1 * own
    assert minus_group_baseline(shared, 2, fitted=True).std() == pytest.approx(0.141, abs=0.01)
    assert minus_group_baseline(own, 2, fitted=True).std() == pytest.approx(1, abs=0.02)
