import shutil
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import qppo_lightning as qppo
from examples.extending import Gated
from qppo_lightning.envs.packing import Packing, append_columns
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.policies.extractors import CNN
from qppo_lightning.policies.memory import Memory
from qppo_lightning.rollouts.actors import greedy_actor
from tests.bodies import TINY_CNN, Camera, Listening, Recall
from tests.helpers import ROOT, crashing_at, fit, greedy_returns, returns_of, small_run, words

CAMERA = {"env": "gym:tests.bodies:Camera-v0", "algo": "qppo_gae", "episodes": 96}
FEW = {"evaluation.episodes": 20, "evaluation.validation_episodes": 10}


def sample(module, episodes=16):
    return module.collector.sample(episodes, make_generator(Stream.TRAINING))


def scrambled(module):
    with torch.no_grad():
        for name, parameter in module.named_parameters():
            if name.endswith("output.weight"):
                parameter.normal_(generator=torch.Generator().manual_seed(0))
    return module


def test_an_update_sees_the_memory_that_acting_had_and_no_padding():
    module = scrambled(qppo.make_module("policy.body=lstm", "algo=qppo_gae", env=Recall))
    episodes = sample(module)
    mask = episodes["mask"]
    assert len(mask.sum(1).unique()) > 2
    episodes["inputs"][~mask] = torch.nan
    assert torch.allclose(module.log_prob(episodes), episodes["log_prob"] * mask, atol=1e-5)
    alone = module.log_prob(episodes[7:8])  # nothing carries over from the episode before
    assert torch.allclose(alone, module.log_prob(episodes)[7:8], atol=1e-5)


def test_an_actor_forgets_the_episodes_that_it_played_before():
    module = scrambled(qppo.make_module("policy.body=lstm", env="portfolio3"))
    actor = greedy_actor(module.policy)
    assert returns_of(module.simulator, actor, 8).equal(returns_of(module.simulator, actor, 8))


@pytest.mark.filterwarnings("ignore:All 128 returns")
@pytest.mark.parametrize(("body", "solved"), [("lstm", True), ("mlp", False)])
def test_only_memory_recalls_a_cue(body, solved):
    keys = {"policy.body": body, "algo.batch_episodes": 128, "algo.epochs": 1, "discount": 1}
    module = qppo.make_module(keys, FEW, algo="ppo", env=Recall, episodes=2560)
    fit(module)
    assert (greedy_returns(module, 500).mean() > (0.9 if solved else 0.2)) == solved
    if solved:
        for cue in (-1, 1):
            act = module.policy.actor()
            assert [act(seen) for seen in ([cue, 0], [0, 0], [0, 1])][-1] == (cue > 0)


def test_the_value_past_a_time_limit_comes_with_the_episodes_memory():
    module = scrambled(qppo.make_module(CAMERA, {"policy.body": "lstm"}, algo="ppo"))
    episodes, policy, memory = sample(module), module.policy, Memory()
    last = episodes["next"][:, -1]
    following = policy.features(last["observation"], torch.tensor(2.0), last["return"])
    steps = [*episodes["inputs"].unbind(1), policy.compact(policy.scale(following))]
    for time, inputs in zip((0.0, 1.0, 2.0, 2.0), steps, strict=True):
        value = module.critic(module.mean_state(inputs, torch.full((16,), time)), memory)
    found = module.value_past_truncation(episodes)[:, -1]
    assert torch.allclose(found, module.gamma * value[:, 0], atol=1e-5)


def test_packing_loses_nothing_and_gives_a_pixel_one_byte():
    space = Camera.observation_space
    space.seed(0)
    rows = torch.tensor(np.array([spaces.flatten(space, space.sample()) for _ in range(6)])).float()
    packing, extra = Packing(space), torch.linspace(-1, 1, 12).view(6, 2)
    packed = append_columns(packing.pack(rows), extra)
    assert (packed.dtype, packed.shape[1]) == (torch.uint8, 7 * 6 * 3 + 4 * (3 + 3 + 2))
    assert packing.unpack(packed.view(2, 3, -1)).equal(torch.cat([rows, extra], 1).view(2, 3, -1))


@pytest.mark.parametrize("algo", ["qppo_gae", "qppo"])
def test_a_batch_keeps_pictures_as_uint8(algo):
    keys = {"policy.body": "cnn", "policy.kwargs": TINY_CNN, "policy.observe": ["time", "return"]}
    module = scrambled(qppo.make_module(CAMERA, keys, algo=algo))
    episodes = sample(module)
    wide = [own for own in episodes.values(True, True) if own[0, 0].numel() > 100]
    assert [own.dtype for own in wide] == [torch.uint8] * 3
    assert torch.allclose(module.log_prob(episodes), episodes["log_prob"], atol=1e-4)


@pytest.mark.parametrize("shape", [(40, 40), (3, 41, 50), (50, 41, 3)])
def test_every_pixel_reaches_the_features(shape):
    torch.manual_seed(0)
    pictures = torch.rand(8, *shape, requires_grad=True)
    CNN(spaces.Box(0, 255, shape, np.uint8))(pictures).sum().backward()
    assert pictures.grad.abs().sum(0).all()


def test_a_users_module_gets_the_spaces_own_form_and_acts_deterministically():
    module = qppo.make_module(CAMERA, FEW, {"policy.body": Listening, "policy.kwargs.features": 7})
    fit(module)
    seen, policy = gymnasium.make("Camera-v0").reset(seed=0)[0], module.policy
    assert policy.predict(seen) == policy.predict(seen)
    body = policy.network.body.extractor.module
    assert body.last["picture"][0].numpy() == pytest.approx(seen["picture"] / 255)
    assert body.last["z"][0].tolist() == [seen["z"] == value for value in (1, 2, 3)]
    assert body.last["a"].abs().max() < 5  # standardised
    assert body.gain != 1
    assert module.critic.body.extractor.features == 7


@pytest.mark.parametrize(
    "keys",
    [
        {"policy.body": "lstm", "trainer.precision": "bf16-mixed"},
        {"policy.body": "cnn", "policy.kwargs": TINY_CNN},
    ],
    ids=["lstm", "cnn"],
)
def test_a_run_resumes_exactly(keys):
    keys = {**CAMERA, **FEW, **keys, "checkpoint_seconds": 0}
    whole = small_run("whole", keys)
    with crashing_at(2):
        small_run("cut", keys)
    assert qppo.resume("cut").results["mean"] == whole.results["mean"]


def test_two_processes_train_a_network_with_pictures_under_two_limits_on_a_rule():
    keys = {"policy.body": Listening, "trainer.devices": 2, "base_rule": "best_constant"}
    limits = [{"floor": -9}, {"measure": "mean", "ceiling": 9}]
    results = small_run("run", {**CAMERA, **FEW, **keys}, limits=limits).results
    assert results["train_episodes"] >= 96
    assert [limit["met"] for limit in results["limits"]] == [True, True]


def test_what_cannot_keep_memory_says_so(cli):
    run = small_run("run", {"policy.body": "lstm", "env.horizon": 3, **FEW}, env="portfolio3")
    for command in ("export", "act"):
        assert "cannot keep the memory" in cli(command, "run").err
    policy = qppo.load_policy(run.path)
    for refused in (lambda: policy.predict(0), policy.as_tensordict_module):
        with pytest.raises(qppo.InputError, match=r"actor\(\)"):
            refused()
    shop = ["env=replenishment", f"env.file={ROOT}/examples/sales.csv", "policy.body=lstm"]
    assert "could not keep the memory" in cli("train", *shop, "out=shop").err
    assert not Path("shop").exists()


def test_a_stored_policy_imports_nothing_that_it_names(cli, monkeypatch, tmp_path):
    Path("own_body.py").write_text("from examples.extending import Gated\n")
    monkeypatch.syspath_prepend(tmp_path)
    run = small_run("run", {"policy.body": "own_body:Gated", "policy.kwargs.features": 4})
    del sys.modules["own_body"]
    for command in (["evaluate", "run"], ["export", "run"], ["rollout", "run"], ["act", "run"]):
        assert "policy.body=own_body:Gated" in cli(*command).err
    assert "policy.body=own_body:Gated" in cli("train", *words(init="run")).err
    checkpoint = max(Path("run/checkpoints").iterdir())
    for load in (qppo.load_policy, lambda _: qppo.QPPO.load_from_checkpoint(checkpoint)):
        with pytest.raises(qppo.InputError, match="body=CLASS"):
            load("run")
    policy = qppo.load_policy("run", body=Gated)
    restored = qppo.QPPO.load_from_checkpoint(checkpoint, body=Gated).policy
    assert restored.network.body.extractor.features == policy.network.body.extractor.features == 4
    assert "own_body" not in sys.modules
    assert cli("evaluate", "run", "policy.body=own_body:Gated").json["mean"] == run.results["mean"]
    assert cli("resume", "run", "episodes=1280", "trust_code=true").status == 0

    shutil.move("own_body.py", "run")
    del sys.modules["own_body"]
    monkeypatch.syspath_prepend(tmp_path / "run")
    assert "never executed" in cli("resume", "run", "trust_code=true").err


def test_pictures_export():
    runtime = pytest.importorskip("onnxruntime")
    from qppo_lightning.policies.export import export_onnx

    module = qppo.make_module(CAMERA, {"policy.body": "cnn", "policy.kwargs": TINY_CNN})
    policy, seen = scrambled(module).policy, gymnasium.make("Camera-v0").reset(seed=0)[0]
    policy.scaler.mean.fill_(100)
    export_onnx(policy, Path("policy.onnx"))
    inputs = {f"observation_{key}": np.array([part] * 3, np.float32) for key, part in seen.items()}
    (found,) = runtime.InferenceSession("policy.onnx").run(None, inputs)
    assert found[2] == pytest.approx(policy.predict(seen), abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("policy.body=lsmt", "Did you mean lstm"),
        ("policy.body=nowhere:Net", "cannot be imported"),
        ("policy.body=tests.bodies:Recall", "torch.nn.Module"),
        ("policy.body=tests.bodies:Unflattened", "must give shape [3, features]"),
        ("policy.body=tests.bodies:Mismatched", "cannot be multiplied"),
        ("policy.body=examples.extending:Gated policy.kwargs.width=3", "'width'"),
        ("policy.body=lstm policy.kwargs.hidden_size=0", "at least 1"),
        ("policy.kwargs.features=3", "takes no policy.kwargs"),
        ("policy.body=cnn", "needs a picture"),
        ("policy.body=cnn env=gym:tests.bodies:Camera-v0", "(7, 6, 3) is too small"),
    ],
)
def test_a_bad_body_is_refused_before_training(cli, keys, cause):
    outcome = cli("train", "env=gym:CartPole-v1", *keys.split(), "out=run")
    assert (outcome.status, cause in outcome.err, Path("run").exists()) == (2, True, False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("env", "body", "episodes"), [("TMaze", "lstm", 10_000), ("Spot", "cnn", 8_000)]
)
def test_the_maze_and_the_spot_are_solved(env, body, episodes, seed):
    keys = {
        "env": f"gym:examples.extending:{env}-v0",
        "policy.body": body,
        "wandb.mode": "disabled",
    }
    run = qppo.train(keys, algo="qppo_gae", episodes=episodes, seed=seed)
    assert run.results["undiscounted_mean"] > 0.9
