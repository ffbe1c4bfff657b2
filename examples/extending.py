"""The environments and the network of docs/extending.md."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from torch import Tensor, nn

Transition = tuple[Any, float, bool, bool, dict[str, float]]


class TMaze(gymnasium.Env):
    """A cue shows at the first step only. Twelve steps later, the matching turn pays 1, else -1."""

    observation_space = spaces.Box(-1, 1, (2,))  # the cue, and whether this is the junction
    action_space = spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.choice([-1, 1])), 0
        return np.array([self.cue, 0], np.float32), {}

    def step(self, action: int) -> Transition:
        self.time += 1
        turned = self.time > 12
        reward = self.cue * (2.0 * action - 1) if turned else 0.0
        return np.array([0, self.time == 12], np.float32), reward, turned, False, {}


class Spot(gymnasium.Env):
    """Naming the half of a noisy picture that holds a bright spot pays 1."""

    observation_space = spaces.Box(0, 255, (40, 40, 3), np.uint8)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.half, row, column = self.np_random.integers([2, 37, 17])
        column += 20 * self.half
        self.picture = self.np_random.integers(0, 60, (40, 40, 3), np.uint8)
        self.picture[row : row + 4, column : column + 4] = 255
        return self.picture, {}

    def step(self, action: int) -> Transition:
        return self.picture, float(action == self.half), True, False, {}


class Workshop(gymnasium.Env):
    """Two products earn 3 and 2 a unit. Making them takes labour and power."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(0, 4, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> Transition:
        first, second = action.tolist()
        noise = 1 + 0.1 * self.np_random.normal(size=3)
        used = {"labour": (2 * first + second) * noise[0], "power": (first + second) * noise[1]}
        return np.zeros(1, np.float32), (3 * first + 2 * second) * noise[2], True, False, used


class Courier(gymnasium.Env):
    """A parcel needs the van on its side of town, and a speed that matches its urgency."""

    observation_space = spaces.Dict(side=spaces.Discrete(3), urgency=spaces.Box(0, 1, (1,)))
    action_space = spaces.Dict(van=spaces.Discrete(3), speed=spaces.Box(0, 2, (1,)))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        urgency = self.np_random.random(1, np.float32)
        self.parcel = {"side": int(self.np_random.integers(3)), "urgency": urgency}
        return self.parcel, {}

    def step(self, action: dict[str, Any]) -> Transition:
        error = abs(action["speed"][0] - 2 * self.parcel["urgency"][0])
        return self.parcel, float(action["van"] == self.parcel["side"]) - error, True, False, {}


class Gated(nn.Module):
    """A gated linear unit, as a body of one's own."""

    def __init__(self, observation_space: spaces.Box, features: int = 32) -> None:
        super().__init__()
        self.linear = nn.Linear(spaces.flatdim(observation_space), 2 * features)

    def forward(self, observations: Tensor) -> Tensor:
        return nn.functional.glu(self.linear(observations.flatten(1)))


gymnasium.register("TMaze-v0", TMaze, max_episode_steps=13)
gymnasium.register("Spot-v0", Spot, max_episode_steps=1)
gymnasium.register("Workshop-v0", Workshop, max_episode_steps=1)
gymnasium.register("Courier-v0", Courier, max_episode_steps=1)
