"""Return capping (Mead and others, 2025). From the checkout:

qppo train algo=examples.return_capping:ReturnCapping env=gym:examples.problems:GuardedMaze-v0 \
  objective=cvar alpha=0.2 algo.min_cap=-20

With each return capped at the optimal value at risk, the best mean is also the best CVaR. So PPO
can learn from every episode, not only from the tail.
"""

from dataclasses import dataclass
from typing import Any

import qppo_lightning as qppo
from qppo_lightning.algorithms.actor_critic import Steps
from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast


@dataclass
class CappingConfig(qppo.QPPOGAEConfig):
    min_cap: float | None = None  # a new key: the cap never falls below it
    smoothing: float = 0.0  # a new default, in place of the parent's


class ReturnCapping(qppo.QPPOGAE):
    config: CappingConfig
    config_class = CappingConfig

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.multiplier_step(episodes)  # of any limits
        self.quantile_step(episodes)
        cap = self.tracker.nearest(self.task.alpha)
        if self.config.min_cap is not None:
            cap = cap.clamp(min=self.config.min_cap)

        # Rewards whose discounted sum is the capped return
        capped = episodes.clone()
        gain = episodes["next", "return"].minimum(cap) - episodes["return"].minimum(cap)
        capped["next", "reward"] = gain / (self.task.discount ** episodes["time"]).clamp(min=1e-6)
        capped["next", "terminated"] |= capped["next", "truncated"]  # nothing counts past the end

        self.clipped_update(capped, *self.mean_advantages(capped))
        self.diagnostics["cap"] = cap
        return self.finish_iteration(episodes)

    def critic_loss(self, steps: Steps) -> Any:
        return self.mean_critic_loss(steps)
