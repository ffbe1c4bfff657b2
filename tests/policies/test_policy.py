import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import distributions

import qppo_lightning as qppo
from qppo_lightning.policies.export import export_onnx
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.networks import Network, TemporalBody
from qppo_lightning.policies.scaling import Scaler


def seeded():
    return torch.Generator().manual_seed(0)


def test_gaussian_head_matches_torch():
    head = make_head(spaces.Box(-1, 1, (3,)), "plain", qppo.PolicyConfig(initial_std=0.3))
    output = torch.randn(6, 3, generator=seeded())
    raw_action, peer = (
        head.sample(output, seeded(), antithetic=True),
        distributions.Normal(output, 0.3),
    )
    torch.testing.assert_close(head.log_prob(output, raw_action), peer.log_prob(raw_action).sum(1))
    torch.testing.assert_close(head.entropy(output), peer.entropy().sum(1).mean())
    torch.testing.assert_close((raw_action - output)[::2], -(raw_action - output)[1::2])


def test_categorical_head_matches_torch_on_cells_of_unequal_size():
    head = make_head(spaces.MultiDiscrete([2, 3]), "plain", qppo.PolicyConfig())
    output = torch.tensor([[0.0, 1, 9, 2, 0, 1]]).expand(40_000, -1)
    peers = [distributions.Categorical(logits=output[:, s]) for s in (slice(2), slice(3, 6))]
    raw_action = head.sample(output, seeded(), antithetic=False)
    expected = sum(peer.log_prob(raw_action[:, i]) for i, peer in enumerate(peers))
    torch.testing.assert_close(head.log_prob(output, raw_action), expected)
    assert head.entropy(output) == pytest.approx(
        sum(peer.entropy()[0].item() for peer in peers), abs=1e-4
    )
    for i, peer in enumerate(peers):
        np.testing.assert_allclose(raw_action[:, i].bincount() / 40_000, peer.probs[0], atol=0.01)


def test_temporal_body_is_a_stack_of_convolutions():
    body = TemporalBody((5, 12), 0, qppo.PolicyConfig(widths=[32, 64], activation="tanh"))
    inputs = torch.randn(7, 5, 12, generator=seeded())
    hidden = inputs.transpose(1, 2)
    for linear in body.layers:
        weight = linear.weight.unflatten(1, (3, -1)).transpose(1, 2)
        hidden = torch.nn.functional.conv1d(hidden, weight, linear.bias).tanh()
    torch.testing.assert_close(body(inputs.flatten(1)), hidden.flatten(1))


def test_scaler_standardises_tiny_and_constant_features():
    rows = torch.randn(300, 3, generator=seeded()) * torch.tensor([1e-6, 50, 0]) + torch.tensor(
        [0, 9, 0.1]
    )
    scaler = Scaler(3)
    for part in rows.split(70):
        scaler.update(part)
    np.testing.assert_allclose(scaler(rows).mean(0), 0, atol=1e-4)
    np.testing.assert_allclose(scaler(rows).std(0, correction=0), [1, 1, 0], atol=1e-4)


def test_predict_takes_one_or_a_batch_and_gives_weights(portfolio_run):
    policy = qppo.load_policy(portfolio_run.path)
    batch = qppo.make_env("portfolio5", 3).reset()["observation"].numpy()
    weights = policy.predict(batch)
    np.testing.assert_allclose(weights.sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(policy.predict(batch[1]), weights[1], atol=1e-6)
    sampled = [policy.predict(batch, deterministic=False, seed=seed) for seed in (0, 0, 1)]
    assert (sampled[0] == sampled[1]).all()
    assert (sampled[0] != sampled[2]).any()
    with pytest.raises(qppo.InputError, match=r"must be \(30,\)"):
        policy.predict(batch[:, :7])
    with pytest.raises(qppo.InputError, match="NaN"):
        policy.predict(batch * np.nan)


def scrambled(policy):
    """Weights large enough for every input to matter."""
    torch.nn.init.normal_(policy.network.output.weight, std=0.5, generator=seeded())
    policy.scaler.update(3 * torch.rand(50, len(policy.scaler.mean), generator=seeded()))
    return policy


def test_predict_with_extra_inputs_repeats_a_rollout():
    from qppo_lightning.rollouts.actors import greedy_actor
    from qppo_lightning.rollouts.episodes import rollout

    module = qppo.make_module({"policy.observe": ["return", "time"]}, env="inventory_uniform")
    policy = scrambled(module.policy)
    episode = rollout(module.simulator, greedy_actor(policy), 1, seeded(), 0.99)[0]
    observations = episode["observation"].view(-1, 3, 4).numpy()
    actions = policy.predict(
        observations, time=np.arange(50), return_so_far=episode["return"].numpy()
    )
    assert actions.tolist() == episode["action"].tolist()
    assert actions.tolist() != policy.predict(observations, time=0, return_so_far=0).tolist()
    with pytest.raises(qppo.InputError, match="return_so_far="):
        policy.predict(observations, time=0)


def dict_policy():
    observed = spaces.Dict(k=spaces.Discrete(3, start=1), x=spaces.Box(0, 1, (2,)))
    return qppo.Policy(
        observed, spaces.MultiDiscrete([2, 4], start=[5, 0]), "plain", qppo.PolicyConfig()
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: qppo.make_module(env="portfolio5").policy,
        lambda: qppo.make_module({"policy.observe": ["time"]}, env="inventory_uniform").policy,
        lambda: qppo.make_module(env="inventory_multi", preset="paper").policy,
        dict_policy,
    ],
)
def test_onnx_equals_predict(make, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    policy, rng = scrambled(make()), np.random.default_rng(0)
    shapes = export_onnx(policy, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    for rows in (1, 33):
        feed = {k: rng.integers(1, 4, (rows, *s[1:])).astype(np.float32) for k, s in shapes.items()}
        parts = {k.removeprefix("observation_"): v for k, v in feed.items()}
        expected = policy.predict(feed.get("observation", parts), time=feed.get("time"))
        np.testing.assert_allclose(session.run(["action"], feed)[0], expected, atol=1e-5)
    assert len(np.unique(expected)) > 1


def test_a_network_in_parts_gives_the_outputs_and_gradients_of_one_pass():
    network = Network((3,), 0, 2, qppo.PolicyConfig(widths=[4])).double()
    inputs = torch.randn(20_000, 3, generator=seeded(), dtype=torch.float64)
    whole, parts = (
        [output, *torch.autograd.grad(output.square().sum(), list(network.parameters()))]
        for output in (network(inputs), network.in_parts(inputs))
    )
    torch.testing.assert_close(parts, whole)
