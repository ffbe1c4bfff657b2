"""A policy as a TensorDictModule."""

from typing import Any

import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn

from qppo_lightning.envs.adapters.one_hot import from_one_hot, to_one_hot
from qppo_lightning.envs.spaces import is_composite, leaves, shape_of, split_actions

_EXTRA_KEYS = {"time": "step_count", "return": "return_so_far"}


def tensordict_module(policy: Any, env: Any) -> TensorDictModule:
    """Without an `env`, the keys are TorchRL's usual ones and choices are indices."""
    keys: list[Any] = [
        tuple(".".join(map(str, path)).split(".")) if path else "observation"
        for path, _ in policy.encoder.leaves
    ]
    specs, action_key, action_spec = [None] * len(keys), "action", None
    if env is not None and not is_composite(policy.action_space):
        known = [
            key
            for key in env.observation_spec.keys(True, True)
            if key not in ("step_count", "action_mask")
        ]
        keys = known if len(keys) == len(known) == 1 else keys
        specs = [env.observation_spec[key] for key in keys]
        action_key, action_spec = env.action_key, env.full_action_spec[env.action_key]
    keys += [_EXTRA_KEYS[name] for name in policy.extras] + ["action_mask"] * policy.masked
    actor = _Actor(policy, specs, action_spec)
    parts: list[Any] = [
        (action_key, *map(str, path)) for path, _ in leaves(policy.action_space) if path
    ]
    return TensorDictModule(actor, keys, parts or [action_key])


class _Actor(nn.Module):
    """Takes any leading dimensions, or none."""

    def __init__(self, policy: Any, specs: list[Any], action_spec: Any) -> None:
        super().__init__()
        self.policy, self.specs, self.action_spec = policy, specs, action_spec

    @torch.no_grad()
    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        policy, count = self.policy, len(self.specs)
        parts = list(map(from_one_hot, inputs, self.specs))
        batch = parts[0].shape[: parts[0].ndim - len(shape_of(policy.encoder.leaves[0][1]))]
        flat = policy.encoder(*parts)
        extras = [x.reshape(len(flat), -1) for x in inputs[count:]]
        mask = extras.pop().bool() if policy.masked else None
        action = policy(torch.cat([flat, *(x.float() for x in extras)], 1), mask)
        if is_composite(policy.action_space):
            split = split_actions(action, policy.action_space)
            return tuple(part.reshape((*batch, *part.shape[1:])) for part in split)
        action = action.reshape((*batch, *shape_of(policy.action_space)))
        return to_one_hot(action, self.action_spec).to(getattr(self.action_spec, "dtype", None))
