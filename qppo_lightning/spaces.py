"""Gymnasium spaces as plain data, and their observations as flat tensors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from qppo_lightning.errors import InputError

Path = tuple[str | int, ...]
_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def check_spaces(observation_space: Space[Any], action_space: Space[Any]) -> None:
    """Refuse spaces that no policy here can serve."""
    for _, leaf in _leaves(observation_space):
        if not isinstance(leaf, _ARRAY_SPACES):
            raise InputError(
                f"The observation space {type(leaf).__name__} is not supported. Set the "
                "observation_space to Box or Discrete, or a Tuple or Dict of them, for example "
                "with gymnasium.wrappers.TransformObservation."
            )
    if not isinstance(action_space, _ARRAY_SPACES):
        raise InputError(
            f"The action space {type(action_space).__name__} is not supported. Set the "
            "action_space to Box, Discrete, MultiDiscrete or MultiBinary, for example with "
            "gymnasium.wrappers.TransformAction."
        )


def describe(space: Space[Any]) -> dict[str, Any]:
    """A space as lists, numbers and text, which load without unpickling."""
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "members": [[key, describe(s)] for key, s in space.items()]}
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "members": [describe(member) for member in space]}
    if isinstance(space, spaces.Box):
        bounds = {"low": space.low.tolist(), "high": space.high.tolist()}
        return {"kind": "Box", "dtype": str(space.dtype), **bounds}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "shape": list(space.shape)}
    counts, starts = choices(space)
    kind = "Discrete" if isinstance(space, spaces.Discrete) else "MultiDiscrete"
    dtype = str(space.dtype)
    return {"kind": kind, "dtype": dtype, "counts": counts.tolist(), "starts": starts.tolist()}


def rebuild(plain: dict[str, Any]) -> Space[Any]:
    """The inverse of `describe`."""
    kind = plain["kind"]
    if kind == "Dict":
        return spaces.Dict([(key, rebuild(member)) for key, member in plain["members"]])
    if kind == "Tuple":
        return spaces.Tuple([rebuild(member) for member in plain["members"]])
    if kind == "MultiBinary":
        return spaces.MultiBinary(plain["shape"])
    dtype = np.dtype(plain["dtype"]).type
    if kind == "Box":
        return spaces.Box(
            np.array(plain["low"], dtype), np.array(plain["high"], dtype), dtype=dtype
        )
    build = spaces.Discrete if kind == "Discrete" else spaces.MultiDiscrete
    typed = {} if dtype is np.int64 else {"dtype": dtype}  # an older Discrete takes none
    return build(plain["counts"], start=plain["starts"], **typed)


def choices(space: Space[Any]) -> tuple[np.ndarray, np.ndarray]:
    """How many values each cell of a discrete space has, and its first value."""
    if isinstance(space, spaces.Discrete):
        return np.asarray(space.n, np.int64), np.asarray(space.start, np.int64)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.astype(np.int64), space.start.astype(np.int64)
    return np.full(shape_of(space), 2), np.zeros(shape_of(space), np.int64)


def check_mask(mask: Tensor, space: Space[Any], rows: int) -> Tensor:
    """An action mask as booleans of shape [rows, choices], if it has that size."""
    if isinstance(space, spaces.Box):
        raise InputError("An action mask needs Discrete, MultiDiscrete or MultiBinary actions.")
    if mask.numel() != rows * (wanted := int(choices(space)[0].sum())):
        raise InputError(
            f"The action mask has shape {list(mask.shape)}. It needs {wanted} flags, one for each "
            f"choice, for each of {rows} observations."
        )
    return mask.reshape(rows, wanted) != 0


def allows_nothing(mask: Tensor, space: Space[Any]) -> Tensor:
    """The rows in which some cell of the action has no choice left."""
    cells = mask.split(choices(space)[0].ravel().tolist(), 1)
    return ~torch.stack([cell.any(1) for cell in cells]).all(0)


def shape_of(space: Space[Any]) -> tuple[int, ...]:
    return tuple(space.shape or ())


class ObservationEncoder(nn.Module):
    """Observations of any supported space to flat rows. Discrete parts become one-hot."""

    def __init__(self, space: Space[Any]) -> None:
        super().__init__()
        self.leaves = list(_leaves(space))
        self.features = sum(spaces.flatdim(leaf) for _, leaf in self.leaves)
        wide = any(
            isinstance(leaf, spaces.Box) and not np.can_cast(leaf.dtype, np.float32)
            for _, leaf in self.leaves
        )
        self.dtype = np.float64 if wide else np.float32
        """The type that holds the space's values without rounding."""

    def split(self, observation: Any, dtype: Any = np.float32) -> tuple[list[Tensor], bool]:
        """A batched tensor for each leaf of the space, and whether the input was a batch."""
        parts, batches = [], set()
        for path, leaf in self.leaves:
            shape = shape_of(leaf)
            try:
                value = observation
                for key in path:
                    value = value[key]
                array = np.array(np.asarray(value), dtype)  # a tensor takes no `copy`
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(f"The observation does not fit its space: {error!r}.") from None
            if shape not in (array.shape, array.shape[1:]):
                raise InputError(
                    f"The observation has shape {array.shape}. It must be {shape}, "
                    "or a batch of those."
                )
            if _is_categorical(leaf):
                counts, starts = choices(leaf)
                if ((array < starts) | (array >= starts + counts)).any():
                    raise InputError(f"The observation lies outside its space, {leaf}.")
            batches.add(None if array.shape == shape else len(array))
            parts.append(torch.from_numpy(array[None] if array.shape == shape else array))
        if len(batches) > 1:
            raise InputError("The parts of the observation hold batches of different sizes.")
        return parts, batches != {None}

    def forward(self, *parts: Tensor) -> Tensor:
        return self.exactly(*(part.float() for part in parts))

    def exactly(self, *parts: Tensor) -> Tensor:
        """The same in float64 if a part comes in it, so that a rollout can see what it rounds."""
        columns = []
        for (_, leaf), part in zip(self.leaves, parts, strict=True):
            flat = part.reshape(-1, math.prod(shape_of(leaf)))
            flat = flat if flat.dtype == torch.float64 else flat.float()
            if not _is_categorical(leaf):
                columns.append(flat)
                continue
            counts, starts = (array.ravel().tolist() for array in choices(leaf))
            for cell, (count, start) in enumerate(zip(counts, starts, strict=True)):
                values = torch.arange(start, start + count, device=flat.device).float()
                columns.append((flat[:, cell : cell + 1] == values).float())
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


def _is_categorical(space: Space[Any]) -> bool:
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete)


def _leaves(space: Space[Any], path: Path = ()) -> Iterator[tuple[Path, Space[Any]]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        members = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, member in members:
            yield from _leaves(member, (*path, key))
    else:
        yield path, space


def to_space(actions: Tensor, space: Space[Any]) -> np.ndarray:
    """A batch of actions in the space's own type, and within its bounds in that type."""
    array = actions.cpu().numpy().astype(space.dtype, order="C")
    return array.clip(space.low, space.high) if isinstance(space, spaces.Box) else array


def whole(values: Tensor) -> Tensor:
    """The nearest whole numbers. A gradient passes as if nothing had been rounded."""
    if not values.requires_grad:
        return values.round()
    return values.detach().round() + (values - values.detach())
