"""A custom Gymnasium environment, trained for its bad years.

python examples/reservoir.py [EPISODES]
"""

import sys
from typing import Any

import gymnasium
import numpy as np

import qppo_lightning as qppo


class Reservoir(gymnasium.Env):
    """Release water each month and sell it. Rain is erratic, and running dry ends the year."""

    observation_space = gymnasium.spaces.Box(0, 10, (1,))
    action_space = gymnasium.spaces.Box(0, 4, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.level = 4.0
        return np.array([self.level], np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        release = float(action[0])
        self.level = min(self.level - release + self.np_random.exponential(1.0), 10.0)
        dry = self.level <= 0
        reward = -5.0 if dry else release**0.5
        return np.array([max(self.level, 0)], np.float32), reward, dry, False, {}


def quarter(observation: np.ndarray) -> np.ndarray:
    """A rule of thumb: release a quarter of the water."""
    return observation / 4


def make_env() -> gymnasium.Env:
    return gymnasium.wrappers.TimeLimit(Reservoir(), max_episode_steps=12)


if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    run = qppo.train(algo="qppo_gae", env=make_env, alpha=0.1, episodes=episodes)
    policy = qppo.load_policy(run.path)
    print(f"0.1-quantile {run.results['quantile']:.2f}, CVaR {run.results['cvar']:.2f}")
    for level in (1, 4, 8):
        print(f"At level {level}, release {policy.predict([level])[0]:.2f}")
