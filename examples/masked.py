"""Cargo for a flight, where a full hold forbids some actions: python examples/masked.py"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

import qppo_lightning as qppo


class Cargo(gymnasium.Env):
    """Each of 10 shippers offers 3 pallets at one price. The hold takes 8, and never more."""

    observation_space = spaces.Box(0, np.inf, (3,))  # free places, price, offers still to come
    action_space = spaces.Discrete(4)  # pallets accepted

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.free, self.offers = 8, 10
        return self.next_offer(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        if not self.action_masks()[action]:
            raise ValueError("The hold is too full for that.")
        reward, self.free = action * self.price, self.free - action
        return self.next_offer(), reward, self.offers < 0 or self.free == 0, False, {}

    def action_masks(self) -> np.ndarray:
        return np.arange(4) <= self.free

    def next_offer(self) -> np.ndarray:
        self.price, self.offers = self.np_random.lognormal(0, 0.6), self.offers - 1
        return np.array([self.free, self.price, self.offers + 1], np.float32)


def main(**settings: Any) -> int:
    run = qppo.train({"env.horizon": 10}, env=Cargo, **settings)
    constant = run.results["baselines"]["best_constant"]["quantile"]
    print(f"The 0.1-quantile is {run.results['quantile']:.2f}; a constant has {constant:.2f}.")
    one_place_left = np.array([1, 5, 1], np.float32)
    return qppo.load_policy(run.path).predict(one_place_left, action_mask=[1, 1, 0, 0])


if __name__ == "__main__":
    print(f"With one place left and a high price, accept {main(max_steps=300_000)}.")
