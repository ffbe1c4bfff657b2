"""The steps of past episodes, in TorchRL's replay buffer. Every process holds all of them."""

import logging
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from torch.nn import functional as F
from torchrl.data import LazyTensorStorage, ReplayBuffer

from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.envs.spaces import choice_counts

# TorchRL announces each buffer on standard output, where a command's results go.
logging.getLogger("torchrl").addFilter(lambda line: "Initialized Lazy" not in line.getMessage())


class Transitions:
    """A step is one row of floats. Features are unscaled, since their statistics move."""

    def __init__(self, module: RLModule, megabytes: float) -> None:
        self.module, policy = module, module.policy
        features = policy.encoder.features + len(policy.extras)
        self.widths = {"features": features, "next_features": features}
        self.widths |= {"raw_action": policy.head.cells, "time": 1, "reward": 1, "done": 1}
        if policy.masked or policy.observes_mask:
            flags = sum(choice_counts(policy.action_space))
            self.widths |= {"allowed": flags, "next_allowed": flags}
        self.capacity = max(int(megabytes * 2**20 / (4 * sum(self.widths.values()))), 1)
        self.load_state_dict({"rows": torch.zeros(0), "count": 0, "squares": 0.0})

    def extend(self, episodes: TensorDict) -> None:
        features, then, time = self.module.policy.features, episodes["next"], episodes["time"]
        columns = {
            "features": features(episodes["observation"], time, episodes["return"]),
            "next_features": features(then["observation"], time + 1, then["return"]),
            "raw_action": episodes["raw_action"],
            "time": time,
            "reward": then["reward"],
            "done": then["terminated"] | then["truncated"],  # the return ends with the episode
        }
        if "allowed" in self.widths:
            allowed = episodes["action_mask"]
            columns |= {"allowed": allowed, "next_allowed": allowed.roll(-1, 1)}
        parts = (
            own.reshape(*episodes.shape, -1).float()
            for own in (*columns.values(), episodes["mask"])
        )
        rows = torch.cat(list(parts), 2)  # [episode, time, columns]
        if self.module.trainer.world_size > 1:
            missing = self.module.simulator.horizon - rows.shape[1]
            rows = self.module.gather(F.pad(rows, (0, 0, 0, missing)))
        rows = rows[rows[..., -1] > 0][-self.capacity :, :-1].cpu()
        self.buffer.extend(rows)
        self.count += len(rows)
        self.squares += float(self._by_key(rows)["reward"].square().sum())

    def sample(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Each value is [step, width]."""
        places = torch.randint(
            len(self.buffer), (count,), generator=generator, device=generator.device
        )
        steps = self._by_key(self.buffer.storage[places.cpu()].to(generator.device))
        return {key: own > 0 if "allowed" in key else own for key, own in steps.items()}

    def reward_size(self) -> float:
        """The root of the mean square of all rewards so far, or 1 while they are all zero."""
        return (self.squares / self.count) ** 0.5 or 1.0

    def _by_key(self, rows: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.widths, rows.split(list(self.widths.values()), 1), strict=True))

    def state_dict(self) -> dict[str, Any]:
        rows = self.buffer[:].clone() if len(self.buffer) else torch.zeros(0)
        return {"rows": rows, "count": self.count, "squares": self.squares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.buffer = ReplayBuffer(storage=LazyTensorStorage(self.capacity))
        rows, self.count, self.squares = state["rows"].cpu(), state["count"], state["squares"]
        # Writing the newest rows a second time leaves the cursor where it was.
        for part in (rows, rows[: self.count % self.capacity * (self.count > self.capacity)]):
            if len(part):
                self.buffer.extend(part)
