"""Stable-Baselines3's PPO on our simulators."""

import time
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.rollout import Actor
from qppo_lightning.spaces import shape_of

TUNED_STEPS, DEFAULT_STEPS = 1_280_000, 20_480


class BatchedVecEnv(VecEnv):
    """One batched simulator as a vector environment, with no Python loop over its dynamics."""

    def __init__(self, name: str, count: int, seed: int) -> None:
        self.simulator = as_simulator(name)
        self.generator = torch.Generator().manual_seed(seed)
        super().__init__(count, self.simulator.observation_space, self.simulator.action_space)

    def _shaped(self, flat: torch.Tensor) -> np.ndarray:
        return flat.numpy().reshape(-1, *shape_of(self.observation_space))

    def reset(self) -> np.ndarray:
        self.time = 0
        return self._shaped(self.simulator.reset(self.num_envs, self.generator))

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = torch.from_numpy(actions)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict]]:
        step = self.simulator.step(self.actions)
        self.time += 1
        done = self.time == self.simulator.horizon
        observation = self.reset() if done else self._shaped(step.observation)
        return observation, step.reward.numpy(), np.full(self.num_envs, done), [{}] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs

    def _unused(self, *args: Any, **kwargs: Any) -> list[Any]:
        return []

    close = set_attr = env_method = env_is_wrapped = _unused


def train_peer(name: str, tuned: bool, seed: int) -> tuple[Actor, int, float]:
    """The deterministic policy, and the steps and seconds that it took."""
    env: Any = BatchedVecEnv(name, 256 if tuned else 1, seed)
    options: dict[str, Any] = {}
    if tuned:
        env = VecNormalize(env)
        network = {"net_arch": [64, 64], "activation_fn": torch.nn.ReLU}
        if env.simulator.action_kind == "weights":  # a deviation of 1 swamps weights in [0, 1]
            network["log_std_init"] = -2.0
        options = {"n_steps": 50, "batch_size": 3200, "n_epochs": 2, "learning_rate": 3e-3}
        options["policy_kwargs"] = network
    model = PPO("MlpPolicy", env, seed=seed, device="cpu", **options)

    def act(observation: torch.Tensor, *_: torch.Tensor) -> torch.Tensor:
        shaped = observation.numpy().reshape(-1, *shape_of(env.observation_space))
        scaled = env.normalize_obs(shaped) if tuned else shaped
        return torch.from_numpy(model.predict(scaled, deterministic=True)[0])

    started = time.perf_counter()
    model.learn(TUNED_STEPS if tuned else DEFAULT_STEPS)
    return act, model.num_timesteps, time.perf_counter() - started
