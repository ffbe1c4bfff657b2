"""Feature extractors: a module from a batch of observations to [batch, features].

Each is built as `Class(observation_space, **policy.kwargs)`, ours and a user's alike.
"""

import dataclasses
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.config.trust import import_named
from qppo_lightning.envs.spaces import assemble, is_categorical, is_picture, leaves, shape_of
from qppo_lightning.errors import InputError

_NATURE_SIDE = 36  # the smallest picture that the default convolutions fit


class Flatten(nn.Module):
    def __init__(self, observation_space: Space[Any]) -> None:
        super().__init__()
        self.leaves = list(leaves(observation_space))

    def parts(self, observations: Any) -> list[Tensor]:
        found = []
        for path, _ in self.leaves:
            found.append(observations)
            for key in path:
                found[-1] = found[-1][key]
        return found

    def forward(self, observations: Any) -> Tensor:
        return torch.cat([part.unsqueeze(-1).flatten(1) for part in self.parts(observations)], 1)


class CNN(Flatten):
    """The convolutions of Mnih and others (2015) for each picture. Other parts pass through."""

    def __init__(
        self,
        observation_space: Space[Any],
        channels: Sequence[int] = (32, 64, 64),
        kernels: Sequence[int] = (8, 4, 3),
        strides: Sequence[int] = (4, 2, 1),
    ) -> None:
        super().__init__(observation_space)
        if (
            not len(channels) == len(kernels) == len(strides)
            or min(*channels, *kernels, *strides) < 1
        ):
            raise InputError(
                "policy.kwargs needs as many channels, kernels and strides, all above 0."
            )
        side = 1
        for kernel, stride in zip(kernels[::-1], strides[::-1], strict=True):
            side = (side - 1) * stride + kernel
        arrays = [leaf for _, leaf in self.leaves if _may_be_picture(leaf)]
        pictures = [leaf for leaf in arrays if is_picture(leaf) or _side(leaf) >= side] or arrays
        if not pictures:
            raise InputError(
                "policy.body=cnn needs a picture, a Box of 2 or 3 dimensions. The observations are "
                f"{observation_space}. Set policy.body=mlp."
            )
        if _side(smallest := min(pictures, key=_side)) < side:
            raise InputError(
                f"A picture of shape {smallest.shape} is too small for policy.body=cnn, which "
                f"needs {side} by {side}. Set policy.body=mlp, or smaller convolutions, as in "
                "policy.kwargs='{channels: [16, 32], kernels: [3, 3], strides: [1, 1]}'."
            )
        self.towers = nn.ModuleList(
            _Tower(shape_of(leaf), channels, kernels, strides)
            if any(leaf is picture for picture in pictures)
            else nn.Identity()
            for _, leaf in self.leaves
        )

    def forward(self, observations: Any) -> Tensor:
        pairs = zip(self.towers, self.parts(observations), strict=True)
        return torch.cat([tower(part).unsqueeze(-1).flatten(1) for tower, part in pairs], 1)


class _Tower(nn.Module):
    def __init__(
        self,
        shape: tuple[int, ...],
        channels: Sequence[int],
        kernels: Sequence[int],
        strides: Sequence[int],
    ) -> None:
        super().__init__()
        self.shape = shape if len(shape) == 3 else (1, *shape)
        self.channels_last = self.shape[2] < self.shape[0]
        sizes = itertools.pairwise([self.shape[2 if self.channels_last else 0], *channels])
        self.windows = list(zip(kernels, strides, strict=True))
        self.layers = nn.ModuleList(
            nn.Conv2d(*pair, *window) for pair, window in zip(sizes, self.windows, strict=True)
        )
        for name, parameter in self.named_parameters():
            if name.endswith("weight"):
                nn.init.orthogonal_(parameter, 2**0.5)
            else:
                nn.init.zeros_(parameter)

    def forward(self, pictures: Tensor) -> Tensor:
        hidden = pictures.reshape(-1, *self.shape)
        hidden = hidden.permute(0, 3, 1, 2) if self.channels_last else hidden
        for layer, (kernel, stride) in zip(self.layers, self.windows, strict=True):
            # Unpadded, a stride would never reach the last rows and columns.
            height, width = ((kernel - size) % stride for size in hidden.shape[2:])
            hidden = layer(nn.functional.pad(hidden, (0, width, 0, height))).relu()
        return hidden


def _may_be_picture(space: Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and len(space.shape) in (2, 3)


def _side(picture: Space[Any]) -> int:
    """The shorter side. The channels are the first or the last dimension, whichever is smaller."""
    shape = shape_of(picture)
    return min(shape if len(shape) == 2 else (shape[1], max(shape[0], shape[2])))


class Extractor(nn.Module):
    """The module that `policy.body` names, on flat observations.

    It gets them in the space's own shape and nesting. Pictures run from 0 to 1, and discrete parts
    are one-hot. It runs in evaluation mode, since dropout or batch statistics would give one step
    different probabilities in the rollout and in the update.
    """

    def __init__(self, space: Space[Any], config: PolicyConfig, kwargs: dict[str, Any]) -> None:
        super().__init__()
        self.space, self.leaves = space, [leaf for _, leaf in leaves(space)]
        self.sizes = [spaces.flatdim(leaf) for leaf in self.leaves]
        self.brightest = [max(np.max(x.high), 1) if is_picture(x) else 0 for x in self.leaves]  # type: ignore[attr-defined]
        kind, where = _class_of(config, self.leaves), f"policy.body={config.body}"
        try:
            inspect.signature(kind).bind(space, **kwargs)
            self.module = kind(space, **kwargs)
            self._recurrent = [x for x in self.module.modules() if isinstance(x, nn.RNNBase)]
            with torch.no_grad():
                found = self(torch.zeros(3, sum(self.sizes)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{where} fails with policy.kwargs={config.kwargs} on a batch of observations from "
                f"{space}. {type(error).__name__}: {error}"
            ) from error
        if not (
            isinstance(found, Tensor) and found.ndim == 2 and len(found) == 3 and found.numel()
        ):
            given = (
                f"shape {list(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
            )
            raise InputError(
                f"{where} gave {given} for 3 observations. It must give shape [3, features]."
            )
        self.features = found.shape[1]

    def forward(self, flat: Tensor) -> Tensor:
        parts = []
        for part, leaf, top in zip(
            flat.split(self.sizes, 1), self.leaves, self.brightest, strict=True
        ):
            part = part if is_categorical(leaf) else part.reshape(-1, *shape_of(leaf))
            parts.append(part / float(top) if top else part)
        try:
            self.module.eval()
            for layer in self._recurrent:  # cuDNN has no backward pass in evaluation mode
                layer.train().dropout = 0.0
            return self.module(assemble(self.space, iter(parts).__next__))
        finally:
            self.module.train(self.training)


def _class_of(config: PolicyConfig, parts: list[Space[Any]]) -> Any:
    if not config.has_own_body:
        sides = [_side(leaf) for leaf in parts if is_picture(leaf)]
        return CNN if config.body == "cnn" or min(sides, default=0) >= _NATURE_SIDE else Flatten
    kind = config.body_class or import_named("policy.body", config.body)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"policy.body={config.body} must be a subclass of torch.nn.Module.")
    return kind


def with_body(stored: PolicyConfig, body: type | str | None, how: str) -> PolicyConfig:
    """Stored settings with the user's class, which only the user may name. `how` says where."""
    if not (body is None or isinstance(body, type | str)):
        raise InputError(f"body must be a class, not an instance of {type(body).__name__}.")
    if not stored.has_own_body:
        if body not in (None, stored.body):
            raise InputError(f"This policy has the built-in body {stored.body}. Pass no other.")
        return stored
    if body is None:
        raise InputError(
            f"This policy has a body of your own, {stored.body}, and a stored file never imports "
            f"code unasked. Pass {how}"
        )
    if isinstance(body, str) and ":" not in body:
        raise InputError(f"This policy has the body {stored.body}, not {body}.")
    return dataclasses.replace(stored, body=body)  # type: ignore[arg-type]
