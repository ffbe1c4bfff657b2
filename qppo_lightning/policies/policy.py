"""The policy: raw observations in, the environment's actions out."""

from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from numpy.typing import ArrayLike
from tensordict.nn import TensorDictModule
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.envs.base import ActionKind
from qppo_lightning.errors import InputError
from qppo_lightning.policies.for_torchrl import tensordict_module
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.networks import Network
from qppo_lightning.policies.scaling import Scaler
from qppo_lightning.spaces import ObservationEncoder, allows_nothing, check_mask, shape_of, to_space

EXTRA_ARGUMENTS = {"time": "time", "return": "return_so_far"}
"""Each name in `policy.observe`, and the argument of `predict` that carries it."""


class Policy(nn.Module):
    """A trained or untrained policy, with its observation scaling and its action mapping."""

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        action_kind: ActionKind,
        config: PolicyConfig,
    ) -> None:
        super().__init__()
        self.observation_space = observation_space
        self.action_space = action_space
        self.action_kind = action_kind
        self.config = config
        self.masked = False
        """Whether it was trained under action masks, which its exports then take as an input."""
        self.extras = [name for name in EXTRA_ARGUMENTS if name in config.observe]
        self.encoder = ObservationEncoder(observation_space)
        is_array = isinstance(observation_space, spaces.Box)
        self.input_shape = shape_of(observation_space) if is_array else (self.encoder.features,)
        self.scaler = Scaler(self.encoder.features + len(self.extras))
        self.head = make_head(action_space, action_kind, config)
        self.network = Network(
            self.input_shape, len(self.extras), self.head.outputs, config, for_actions=True
        )

    def features(self, observation: Tensor, time: Tensor, return_so_far: Tensor) -> Tensor:
        """The flat observation, then whatever else this policy observes."""
        if not self.extras:
            return observation
        known = {"time": time, "return": return_so_far}
        extras = [known[name].expand(observation.shape[:-1]).unsqueeze(-1) for name in self.extras]
        return torch.cat([observation, *extras], -1)

    def scale(self, features: Tensor) -> Tensor:
        """The features as the network takes them."""
        return self.scaler(features) if self.config.scale_observations else features

    def output(self, inputs: Tensor, action_mask: Tensor | None = None) -> Tensor:
        """What the head takes, from scaled features."""
        return self.head.restrict(self.network(inputs), action_mask)

    def forward(self, features: Tensor, action_mask: Tensor | None = None) -> Tensor:
        """The deterministic action for each row of unscaled features."""
        return self.head.action(self.head.mode(self.output(self.scale(features), action_mask)))

    def sample(
        self, features: Tensor, generator: torch.Generator, action_mask: Tensor | None = None
    ) -> Tensor:
        """A random action for each row of unscaled features."""
        output = self.output(self.scale(features), action_mask)
        return self.head.action(self.head.sample(output, generator, antithetic=False))

    def as_tensordict_module(self, env: Any = None) -> TensorDictModule:
        """The deterministic policy for TorchRL's `env.rollout(steps, policy)` and its collectors.

        It reads `observation`, or the keys of a Dict, and writes `action`. Where it was trained
        with them, it also reads `action_mask`, `step_count` and `return_so_far`. Pass the TorchRL
        `env` to follow its keys and its one-hot specs.
        """
        return tensordict_module(self, env)

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        deterministic: bool = True,
        *,
        time: ArrayLike | None = None,
        return_so_far: ArrayLike | None = None,
        seed: int | None = None,
        action_mask: Any = None,
    ) -> Any:
        """The action for one raw observation, or a batch of them, as NumPy.

        A policy trained with `policy.observe` also needs `time`, the steps taken so far, or
        `return_so_far`, the discounted sum of their rewards. `seed` fixes a sampled action.
        `action_mask` flags the allowed choices, as the environment's `action_masks()` does.
        """
        device = self.scaler.mean.device
        parts, is_batch = self.encoder.split(observation)
        flat = self.encoder(*parts)
        extras = [
            self._extra(*pair, len(flat)) for pair in (("time", time), ("return", return_so_far))
        ]
        features = self.features(flat, *extras).to(device)
        if not features.isfinite().all():
            raise InputError("The observation holds a NaN or an infinite number.")
        mask = None if action_mask is None else self._mask(action_mask, len(flat)).to(device)
        if deterministic:
            chosen = self(features, mask)
        else:
            seed = int(torch.randint(2**31, ())) if seed is None else seed
            chosen = self.sample(features, torch.Generator(device).manual_seed(seed), mask)
        actions = to_space(chosen, self.action_space)
        return actions if is_batch else actions[0]

    def _mask(self, given: Any, rows: int) -> Tensor:
        parts = given if isinstance(given, tuple) else [given]  # Gymnasium's form for several cells
        flags = np.concatenate([np.atleast_1d(part) for part in parts], -1)
        mask = check_mask(torch.tensor(flags), self.action_space, rows)
        if allows_nothing(mask, self.action_space).any():
            raise InputError("The action mask leaves no allowed action.")
        return mask

    def _extra(self, name: str, value: ArrayLike | None, rows: int) -> Tensor:
        argument = EXTRA_ARGUMENTS[name]
        if value is None and name in self.extras:
            raise InputError(f"This policy observes the {name}. Give predict() `{argument}=`.")
        extra = torch.tensor(np.asarray(0 if value is None else value, np.float32)).flatten()
        if len(extra) not in (1, rows):
            raise InputError(
                f"{argument} needs one number, or one for each of {rows} observations."
            )
        return extra
