"""Episodes as a table with a row for each step."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.packing import Packing
from qppo_lightning.envs.spaces import choices, is_categorical, is_picture, leaves, split_actions

Columns = Iterator[tuple[str, list[Any]]]


def step_table(
    simulator: Simulator, episodes: Mapping[int, TensorDict]
) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows, without pictures, from each episode's number and valid steps."""
    steps = TensorDict.cat(list(episodes.values()), 0)
    following = steps["next"]
    columns = [
        ("episode", [number for number, own in episodes.items() for _ in range(len(own))]),
        *_cells("step", steps["time"].long()),
        *_observations(steps["observation"], simulator.observation_space),
        *_actions(steps["action"], simulator.action_space),
    ]
    for key in ("reward", "return", "terminated", "truncated"):
        columns += _cells(key, following[key])
    for key, values in following.get("info", {}).items():
        columns += _cells(f"info_{key}", values)
    header, values = zip(*columns, strict=True)
    return list(header), list(map(list, zip(*values, strict=True)))


def _observations(rows: Tensor, space: Space[Any]) -> Columns:
    """Discrete parts as their values, not one-hot."""
    members = list(leaves(space))
    parts = Packing(space).unpack(rows).split([spaces.flatdim(leaf) for _, leaf in members], 1)
    for (path, leaf), part in zip(members, parts, strict=True):
        if is_categorical(leaf):
            counts, starts = (own.ravel().tolist() for own in choices(leaf))
            indices = [cell.argmax(1) for cell in part.split(counts, 1)]
            part = torch.stack(indices, 1) + torch.tensor(starts)
        if not is_picture(leaf):
            yield from _cells("_".join(["observation", *map(str, path)]), part)


def _actions(actions: Tensor, space: Space[Any]) -> Columns:
    for (path, _), part in zip(leaves(space), split_actions(actions, space), strict=True):
        yield from _cells("_".join(["action", *map(str, path)]), part)


def _cells(name: str, values: Tensor) -> Columns:
    """A column for each number of a step, with no more digits than float32 has."""
    array = values.reshape(len(values), -1).numpy()
    array = array.astype(str).astype(float) if array.dtype == np.float32 else array
    for index, column in enumerate(array.T.tolist()):
        yield (name if array.shape[1] == 1 else f"{name}_{index}"), column
