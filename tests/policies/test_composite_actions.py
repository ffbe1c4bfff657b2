from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.distributions import Categorical, Normal

import qppo_lightning as qppo
from qppo_lightning.envs.spaces import from_space
from qppo_lightning.policies.heads import make_head
from tests.helpers import fit, greedy_returns, small_run

NESTED = spaces.Dict(
    a=spaces.Box(-2, 2, (1,)),
    b=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Box(0, 9, (2, 1), np.int64)]),
    c=spaces.MultiBinary(2),
)


class Strict(gymnasium.Env):
    """Takes only what its space contains and its mask allows. Episodes end at random."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), NESTED

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._observe()

    def _observe(self):
        self.barred = int(self.np_random.integers(3))
        mask = {"c": (np.ones(2), np.array([0, 1])), "b": (np.arange(3) != self.barred, None)}
        return np.zeros(1, np.float32), {"action_mask": mask}

    def step(self, action):
        assert self.action_space.contains(action), action
        assert (action["b"][0] + 1 != self.barred, action["c"][1]) == (True, 1)
        seen, info = self._observe()
        reward = float(action["a"][0] + self.np_random.normal())
        return seen, reward, self.np_random.random() < 0.4, False, info


class StrictWithMethod(Strict):
    def action_masks(self):
        return [*(np.arange(3) != self.barred), 1, 1, 0, 1]

    def _observe(self):
        return super()._observe()[0], {}


def test_the_likelihood_is_the_product_of_the_parts():
    space = spaces.Tuple([spaces.Discrete(3), spaces.Box(-1, 1, (2,))])
    head, generator = (
        make_head(space, "plain", qppo.PolicyConfig()),
        torch.Generator().manual_seed(0),
    )
    output = torch.randn(50, 5, generator=generator)
    raw = head.sample(output, generator, antithetic=False)
    choice, amount = Categorical(logits=output[:, :3]), Normal(output[:, 3:], 0.5)
    expected = choice.log_prob(raw[:, 0]) + amount.log_prob(raw[:, 1:]).sum(1)
    assert torch.allclose(head.log_prob(output, raw), expected, atol=1e-5)
    entropy = (choice.entropy() + amount.entropy().sum(1)).mean()
    assert float(head.entropy(output)) == pytest.approx(float(entropy), rel=1e-5)


def test_both_parts_are_learned():
    env = "gym:examples.extending:Courier-v0"
    module = qppo.make_module(
        "algo.batch_episodes=100", "algo.epochs=1", algo="ppo", env=env, episodes=3000
    )
    fit(module)
    assert greedy_returns(module, 200).mean() > 0.8  # either part alone gives at most 0.5


def test_a_nested_action_fits_its_space_and_mask_everywhere(cli):
    keys = {"env.horizon": 3, "evaluation.episodes": 30, "evaluation.validation_episodes": 10}
    run = small_run("run", keys, env=Strict, algo="qppo_gae", episodes=64)
    assert run.results["baselines"]["best_constant"]["action"][0] == 2
    policy, (seen, info) = qppo.load_policy("run"), Strict().reset(seed=0)
    action = policy.actor()(seen, action_mask=info["action_mask"])
    assert NESTED.contains(action)
    assert policy.predict([seen] * 4)["b"][1].shape == (4, 2, 1)

    runtime = pytest.importorskip("onnxruntime")
    assert cli("export", "run").json["output"] == [f"action_{k}" for k in ("a", "b_0", "b_1", "c")]
    flags = np.concatenate([info["action_mask"]["b"][0], *info["action_mask"]["c"]])
    inputs = {"observation": seen[None], "action_mask": flags[None].astype(np.float32)}
    found = runtime.InferenceSession(Path("run/policy.onnx")).run(None, inputs)
    assert np.hstack([x.ravel() for x in found]) == pytest.approx(
        from_space(action, NESTED), abs=1e-5
    )


def test_a_wrapped_vector_environment_takes_them():
    def make():
        members = gymnasium.vector.SyncVectorEnv([StrictWithMethod] * 4)
        return gymnasium.wrappers.vector.RecordEpisodeStatistics(members)

    module = qppo.make_module("env.horizon=4", algo="ppo", env=make, episodes=32)
    fit(module)
    assert module.policy.masked
    assert module.progress.episodes == 32
