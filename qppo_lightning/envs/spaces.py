"""Gymnasium spaces as plain data, and their observations and actions as flat tensors."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from qppo_lightning.errors import InputError

Path = tuple[str | int, ...]
_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_WIDE = ("float64", "int64", "int32", "uint64", "uint32")  # float32 rounds these
_MOST_CELLS = 2**24


def check_spaces(observation_space: Space[Any], action_space: Space[Any]) -> None:
    """Refuse spaces that no policy here can serve."""
    for name, space in (("observation", observation_space), ("action", action_space)):
        for leaf in [leaf for _, leaf in leaves(space)] or [space]:
            if not isinstance(leaf, _ARRAY_SPACES):
                raise InputError(
                    f"The {name} space {type(leaf).__name__} is not supported. Set the "
                    f"{name}_space to Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or "
                    f"Dict of them, for example with gymnasium.wrappers.Transform{name.title()}."
                )
        if (cells := sum(_cells(leaf) for _, leaf in leaves(space))) > _MOST_CELLS:
            raise InputError(
                f"The {name} space has {cells:,} cells or choices, and the limit is "
                f"{_MOST_CELLS:,}. Describe a large range of numbers as a Box."
            )


def _cells(leaf: Space[Any]) -> int:
    """At most what a network needs for it. A choice takes a cell for each of its options."""
    return math.prod(shape_of(leaf)) * (int(choices(leaf)[0].max()) if is_categorical(leaf) else 1)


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


def choice_counts(space: Space[Any]) -> list[int]:
    """The same counts for the discrete cells of any space, in the order of an action mask."""
    discrete = [leaf for _, leaf in leaves(space) if not isinstance(leaf, spaces.Box)]
    return [count for leaf in discrete for count in choices(leaf)[0].ravel().tolist()]


def mask_columns(observed: Space[Any], acted: Space[Any]) -> list[int]:
    """Where a flat observation holds an `action_mask`, as those of RLlib and PettingZoo do."""
    columns, first = list[int](), 0
    for path, leaf in leaves(observed):
        own = range(first, first := first + spaces.flatdim(leaf))
        if "action_mask" in path:
            columns += own[1::2] if is_categorical(leaf) else own  # one-hot flags are [no, yes]
    return columns if choice_counts(acted) else []


def check_mask(mask: Tensor, space: Space[Any], rows: int) -> Tensor:
    """An action mask as booleans of shape [rows, choices], if it has that size."""
    if not (wanted := sum(choice_counts(space))):
        raise InputError("An action mask needs Discrete, MultiDiscrete or MultiBinary actions.")
    if mask.numel() != rows * wanted:
        raise InputError(
            f"The action mask has shape {list(mask.shape)}. It needs {wanted} flags, one for each "
            f"choice, for each of {rows} observations."
        )
    return mask.reshape(rows, wanted) != 0


def allows_nothing(mask: Tensor, space: Space[Any]) -> Tensor:
    """The rows in which some cell of the action has no choice left."""
    cells = mask.split(choice_counts(space), 1)
    return ~torch.stack([cell.any(1) for cell in cells]).all(0)


def shape_of(space: Space[Any]) -> tuple[int, ...]:
    """The shape of an action. That of a Tuple or a Dict is one row of all its cells."""
    if is_composite(space):
        return (sum(math.prod(shape_of(leaf)) for _, leaf in leaves(space)),)
    return tuple(space.shape or ())


def is_composite(space: Space[Any]) -> bool:
    return isinstance(space, spaces.Dict | spaces.Tuple)


def is_picture(space: Space[Any]) -> bool:
    """Whether it holds uint8 pixels, with or without channels."""
    return isinstance(space, spaces.Box) and space.dtype == np.uint8 and len(space.shape) in (2, 3)


class ObservationEncoder(nn.Module):
    """Observations of any supported space to flat rows. Discrete parts become one-hot."""

    def __init__(self, space: Space[Any]) -> None:
        super().__init__()
        self.leaves = list(leaves(space))
        self.features = sum(spaces.flatdim(leaf) for _, leaf in self.leaves)

    def split(self, observation: Any, exactly: bool = False) -> tuple[list[Tensor], bool]:
        """A batched tensor for each leaf of the space, and whether the input was a batch.

        It is float32, or float64 if that is needed to hold a Box's values `exactly`.
        """
        parts, batches = [], set()
        for path, leaf in self.leaves:
            shape = shape_of(leaf)
            try:
                value = observation
                for key in path:
                    value = value[key]
                array = np.asarray(value)
                wide = exactly and isinstance(leaf, spaces.Box) and array.dtype.name in _WIDE
                array = array.astype(np.float64 if wide else np.float32)
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(f"The observation does not fit its space: {error!r}.") from None
            if shape not in (array.shape, array.shape[1:]):
                raise InputError(
                    f"The observation has shape {array.shape}. It must be {shape}, "
                    "or a batch of those."
                )
            if is_categorical(leaf):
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
        """The same in float64 if a part comes in it, so that `vet` can see what is rounded."""
        columns = []
        for (_, leaf), part in zip(self.leaves, parts, strict=True):
            flat = part.reshape(-1, math.prod(shape_of(leaf)))
            wide = isinstance(leaf, spaces.Box) and str(flat.dtype).removeprefix("torch.") in _WIDE
            flat = flat.double() if wide else flat.float()
            if not is_categorical(leaf):
                columns.append(flat)
                continue
            counts, starts = (array.ravel().tolist() for array in choices(leaf))
            for cell, (count, start) in enumerate(zip(counts, starts, strict=True)):
                values = torch.arange(start, start + count, device=flat.device).float()
                columns.append((flat[:, cell : cell + 1] == values).float())
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


def is_categorical(space: Space[Any]) -> bool:
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete)


def leaves(space: Space[Any], path: Path = ()) -> Iterator[tuple[Path, Space[Any]]]:
    """The arrays within a space, in the order of a flat row, and the keys that lead to each."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        members = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, member in members:
            yield from leaves(member, (*path, key))
    else:
        yield path, space


def assemble(space: Space[Any], next_part: Callable[[], Any]) -> Any:
    """A value for each of the `leaves`, nested as the space is."""
    if isinstance(space, spaces.Dict):
        return {key: assemble(member, next_part) for key, member in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(member, next_part) for member in space)
    return next_part()


def split_actions(actions: Tensor, space: Space[Any]) -> list[Tensor]:
    """A batch of actions as a batch for each of the `leaves`."""
    if not is_composite(space):
        return [actions]
    members = [leaf for _, leaf in leaves(space)]
    parts = actions.split([math.prod(shape_of(leaf)) for leaf in members], 1)
    return [
        (part if isinstance(leaf, spaces.Box) else part.long()).reshape(-1, *shape_of(leaf))
        for part, leaf in zip(parts, members, strict=True)
    ]


def to_space(actions: Tensor, space: Space[Any]) -> Any:
    """A batch of actions in the space's own type, and within its bounds in that type."""
    if is_composite(space):
        pairs = zip(split_actions(actions, space), leaves(space), strict=True)
        return assemble(space, (to_space(part, leaf) for part, (_, leaf) in pairs).__next__)
    array = actions.cpu().numpy().astype(space.dtype, order="C")
    return array.clip(space.low, space.high) if isinstance(space, spaces.Box) else array


def from_space(action: Any, space: Space[Any]) -> np.ndarray:
    """One action, as Gymnasium takes it, as a flat row."""
    parts = (functools.reduce(operator.getitem, path, action) for path, _ in leaves(space))
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


def stack(observations: list[Any], space: Space[Any]) -> Any:
    """Observations of a Tuple or a Dict as one, whose parts are lists. Nothing is rounded."""

    def part(path: Path) -> list[Any]:
        return [functools.reduce(operator.getitem, path, own) for own in observations]

    try:
        return assemble(space, (part(path) for path, _ in leaves(space)).__next__)
    except (LookupError, TypeError) as error:
        raise InputError(f"The observation does not fit its space: {error!r}.") from None


def member_of(batch: Any, index: int) -> Any:
    """One of the actions that `to_space` gave."""
    if isinstance(batch, dict):
        return {key: member_of(part, index) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(member_of(part, index) for part in batch)
    return batch[index]


def whole(values: Tensor) -> Tensor:
    """The nearest whole numbers. A gradient passes as if nothing had been rounded."""
    if not values.requires_grad:
        return values.round()
    return values.detach().round() + (values - values.detach())
