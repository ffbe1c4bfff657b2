"""Stable-Baselines3's PPO on our simulator of `inventory_uniform`."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from benchmarks.race import COPIES, ENV, MINIBATCHES, Stopwatch
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.spaces import shape_of


class BatchedVecEnv(VecEnv):
    """One batched simulator as a vector environment, with no Python loop over its dynamics."""

    def __init__(self, name: str, count: int, seed: int) -> None:
        self.simulator: Any = as_simulator(name)
        self.generator = torch.Generator().manual_seed(seed)
        super().__init__(count, self.simulator.observation_space, spaces.Box(-1, 1, (1,)))

    def shaped(self, flat: torch.Tensor) -> np.ndarray:
        return flat.numpy().reshape(-1, *shape_of(self.observation_space))

    def orders(self, actions: np.ndarray) -> torch.Tensor:
        """An action in [-1, 1] spans the orders, as ours does."""
        return ((torch.from_numpy(actions) + 1) * self.simulator.max_order / 2).round()

    def reset(self) -> np.ndarray:
        self.time = 0
        return self.shaped(self.simulator.reset(self.num_envs, self.generator))

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = self.orders(actions)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict]]:
        step = self.simulator.step(self.actions)
        self.time += 1
        done = self.time == self.simulator.horizon
        observation = self.reset() if done else self.shaped(step.observation)
        return observation, step.reward.numpy(), np.full(self.num_envs, done), [{}] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs

    def _unused(self, *args: Any, **kwargs: Any) -> list[Any]:
        return []

    close = set_attr = env_method = env_is_wrapped = _unused


def train_sb3(watch: Stopwatch, seed: int, epochs: int, lr: float) -> None:
    batched = BatchedVecEnv(ENV, COPIES, seed)
    env, horizon = VecNormalize(batched), batched.simulator.horizon
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=horizon,
        batch_size=COPIES * horizon // MINIBATCHES,
        n_epochs=epochs,
        learning_rate=lr,
        policy_kwargs={"net_arch": [64, 64], "activation_fn": torch.nn.ReLU},
        seed=seed,
        device="cpu",
    )

    def act(observation: torch.Tensor, *_: torch.Tensor) -> torch.Tensor:
        scaled = env.normalize_obs(batched.shaped(observation))
        return batched.orders(model.predict(scaled, deterministic=True)[0])

    watch.start()
    while not watch.lap(
        model.learn(COPIES * horizon, reset_num_timesteps=False).num_timesteps, act
    ):
        pass
