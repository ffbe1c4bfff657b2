"""The policy: raw observations in, the environment's actions out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from gymnasium import Space, spaces
from numpy.typing import ArrayLike
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.envs.base import ActionKind
from qppo_lightning.envs.packing import Packing
from qppo_lightning.envs.spaces import (
    ObservationEncoder,
    allows_nothing,
    check_mask,
    check_spaces,
    is_picture,
    mask_columns,
    member_of,
    to_space,
)
from qppo_lightning.errors import InputError
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.memory import Memory
from qppo_lightning.policies.networks import FLAT_BODIES, Network, input_shape
from qppo_lightning.policies.scaling import Scaler

if TYPE_CHECKING:
    from tensordict.nn import TensorDictModule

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
        check_spaces(observation_space, action_space)
        self.observation_space = observation_space
        self.action_space = action_space
        self.action_kind = action_kind
        self.config = config
        self.discount: float | None = 1.0
        """That of the return which it may observe."""
        self.masked = False
        """Whether it was trained under action masks, which its exports then take as an input."""
        self.observes_mask = False
        """Whether it obeys an `action_mask` within the observation, and so needs no other."""
        self._mask_columns = mask_columns(observation_space, action_space)
        self.base_rule: BaseRule | None = None
        """The rule whose actions it corrects, if there is one."""
        self.extras = [name for name in EXTRA_ARGUMENTS if name in config.observe]
        self.encoder = ObservationEncoder(observation_space)
        self.packing = Packing(observation_space)
        self.input_shape = input_shape(observation_space)
        self.scaler = Scaler(self.encoder.features + len(self.extras), self._standardised())
        self.head = make_head(action_space, action_kind, config)
        self.network = Network(
            observation_space, len(self.extras), self.head.outputs, config, for_actions=True
        )

    def _standardised(self) -> Tensor | None:
        """The features that are scaled, if not all. An extractor sees pictures and one-hots raw."""
        if self.config.body in FLAT_BODIES:
            return None
        flags = []
        for _, leaf in self.encoder.leaves:
            flags += [isinstance(leaf, spaces.Box) and not is_picture(leaf)] * spaces.flatdim(leaf)
        flags += [False] * (self.config.body == "lstm") + [True] * len(self.extras)
        return torch.tensor(flags).nonzero()[:, 0]

    def features(self, observation: Tensor, time: Tensor, return_so_far: Tensor) -> Tensor:
        """The flat observation, then whatever else this policy observes."""
        observation = self.packing.unpack(observation)
        known = {"time": time, "return": return_so_far}
        extras = [known[name] for name in self.extras]
        if self.network.recurrent:  # the first step of an episode clears the memory
            extras.insert(0, (time == 0).float())
        if not extras:
            return observation
        columns = [extra.expand(observation.shape[:-1]).unsqueeze(-1) for extra in extras]
        return torch.cat([observation, *columns], -1)

    def scale(self, features: Tensor) -> Tensor:
        """The features as the network takes them."""
        return self.scaler(features) if self.config.scale_observations else features

    def compact(self, inputs: Tensor) -> Tensor:
        """Scaled features as a batch keeps them: packed, if the network takes pictures."""
        return inputs if self.config.body in FLAT_BODIES else self.packing.pack(inputs)

    def output(
        self, inputs: Tensor, action_mask: Tensor | None = None, memory: Memory | None = None
    ) -> Tensor:
        """What the head takes, from scaled features."""
        return self.head.restrict(self.network(inputs, memory), action_mask)

    def action(self, raw_action: Tensor, base_action: Tensor | None = None) -> Tensor:
        """What the environment takes. `base_action` is that of the corrected rule."""
        if self.base_rule is None:
            return self.head.action(raw_action)
        if base_action is None:
            raise self.base_rule.missing()
        return self.head.corrected(base_action, raw_action)

    def forward(
        self,
        features: Tensor,
        action_mask: Tensor | None = None,
        memory: Memory | None = None,
        base_action: Tensor | None = None,
    ) -> Tensor:
        """The deterministic action for each row of unscaled features."""
        output = self.output(self.scale(features), self._allowed(features, action_mask), memory)
        return self.action(self.head.mode(output), base_action)

    def sample(
        self,
        features: Tensor,
        generator: torch.Generator,
        action_mask: Tensor | None = None,
        memory: Memory | None = None,
        base_action: Tensor | None = None,
    ) -> Tensor:
        """A random action for each row of unscaled features."""
        output = self.output(self.scale(features), self._allowed(features, action_mask), memory)
        return self.action(self.head.sample(output, generator, antithetic=False), base_action)

    def _allowed(self, features: Tensor, action_mask: Tensor | None) -> Tensor | None:
        if action_mask is None and self.observes_mask:
            return features[:, self._mask_columns] != 0
        return action_mask

    def clear_output(self) -> None:
        """Make the raw action zero in every state, which is no correction at all."""
        for parameter in self.network.output.parameters():
            nn.init.zeros_(parameter)

    def check_self_contained(self, form: str) -> None:
        """Refuse a `form` that maps one observation to its action, if that is not enough."""
        instead = "In Python, load_policy(RUN).actor() plays it."
        if self.network.recurrent:
            raise InputError(f"{form} cannot keep the memory of policy.body=lstm. {instead}")
        if self.base_rule:
            raise InputError(
                f"{form} cannot hold the rule {self.base_rule.name}, which this policy corrects. "
                f"{instead}"
            )

    def as_tensordict_module(self, env: Any = None) -> TensorDictModule:
        """The deterministic policy for TorchRL's `env.rollout(steps, policy)` and its collectors.

        It reads `observation`, or the keys of a Dict, and writes `action`. Where it was trained
        with them, it also reads `action_mask`, `step_count` and `return_so_far`. Pass the TorchRL
        `env` to follow its keys and its one-hot specs.
        """
        from qppo_lightning.policies.for_torchrl import tensordict_module

        self.check_self_contained("A TensorDictModule")
        return tensordict_module(self, env)

    def predict(
        self,
        observation: Any,
        deterministic: bool = True,
        *,
        time: ArrayLike | None = None,
        return_so_far: ArrayLike | None = None,
        seed: int | None = None,
        action_mask: Any = None,
        base_action: ArrayLike | None = None,
    ) -> Any:
        """The action for one raw observation, or a batch of them, as NumPy.

        A policy trained with `policy.observe` also needs `time`, the steps taken so far, or
        `return_so_far`, the discounted sum of their rewards. `seed` fixes a sampled action.
        `action_mask` flags the allowed choices, as the environment's `action_masks()` does.
        `base_action` stands in for the action of a `base_rule`. With memory, use `actor`.
        """
        if self.network.recurrent:
            self.check_self_contained("predict()")
        noise = None if deterministic else self._generator(seed)
        return self._act(observation, noise, None, time, return_so_far, action_mask, base_action)

    def actor(self, deterministic: bool = True, seed: int | None = None) -> Callable[..., Any]:
        """A function from observation to action, for one new episode or a batch of them.

        It keeps the memory and counts the time. From the second step on, `reward=` takes what the
        last action earned, and it sums the return itself. It also takes `predict`'s
        `return_so_far`, `action_mask` and `base_action`.
        """
        noise, memory = None if deterministic else self._generator(seed), Memory()
        time, earned = 0, cast(Any, 0.0)

        def act(observation: Any, reward: ArrayLike | None = None, **known: Any) -> Any:
            nonlocal time, earned
            if time and "return" in self.extras and "return_so_far" not in known:
                if reward is None or self.discount is None:
                    given = "return_so_far=" if self.discount is None else "the last `reward=`"
                    raise InputError(f"This policy observes the return. Give act() {given}.")
                earned = earned + self.discount ** (time - 1) * np.asarray(reward, float)
            earned = known.setdefault("return_so_far", earned)
            action = self._act(observation, noise, memory, time, **known)
            time += 1
            return action

        return act

    def _generator(self, seed: int | None) -> torch.Generator:
        seed = int(torch.randint(2**31, ())) if seed is None else seed
        return torch.Generator(self.scaler.mean.device).manual_seed(seed)

    @torch.no_grad()
    def _act(
        self,
        observation: Any,
        noise: torch.Generator | None,
        memory: Memory | None,
        time: ArrayLike | None,
        return_so_far: ArrayLike | None = None,
        action_mask: Any = None,
        base_action: ArrayLike | None = None,
    ) -> Any:
        device = self.scaler.mean.device
        parts, is_batch = self.encoder.split(observation)
        flat = self.encoder(*parts)
        extras = [
            self._extra(*pair, len(flat)) for pair in (("time", time), ("return", return_so_far))
        ]
        features = self.features(flat, *extras).to(device)
        if not features.isfinite().all():
            raise InputError("The observation holds a NaN or an infinite number.")
        action_mask = self._allowed(flat, action_mask)
        mask = None if action_mask is None else self._mask(action_mask, len(flat)).to(device)
        base = None
        if self.base_rule and base_action is None:
            base = self.base_rule.act(flat.to(device), time)
        elif base_action is not None:
            base = torch.tensor(np.asarray(base_action, np.float32), device=device)
            base = base.reshape(len(flat), *self.head.shape)
        if noise is None:
            chosen = self(features, mask, memory, base)
        else:
            chosen = self.sample(features, noise, mask, memory, base)
        actions = to_space(chosen, self.action_space)
        return actions if is_batch else member_of(actions, 0)

    def _mask(self, given: Any, rows: int) -> Tensor:
        flags = np.concatenate(_mask_parts(given, self.action_space), -1)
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


def _mask_parts(mask: Any, space: Any) -> list[np.ndarray]:
    """The arrays of a mask, also in the nested form that `space.sample(mask)` takes."""
    if isinstance(mask, Mapping) and isinstance(space, spaces.Dict):
        return [part for key in space for part in _mask_parts(mask.get(key), space[key])]
    if isinstance(mask, tuple):
        members = space if isinstance(space, spaces.Tuple) else [None] * len(mask)
        return [part for pair in zip(mask, members, strict=False) for part in _mask_parts(*pair)]
    return [] if mask is None else [np.atleast_1d(mask)]
