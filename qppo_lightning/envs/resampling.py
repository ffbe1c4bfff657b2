"""Which rows of a history each episode replays."""

import math
from typing import Any

import torch
from torch import Tensor


def bootstrap_rows(
    rows: int, shape: tuple[int, int], block: int, generator: torch.Generator, season: int = 1
) -> Tensor:
    """Row numbers of a circular block bootstrap, shape [steps, paths].

    A path starts anywhere in the season and keeps its place in it. `rows` and `block` are
    multiples of `season`.
    """
    steps, paths = shape
    options: dict[str, Any] = {"generator": generator, "device": generator.device}
    offset = torch.randint(block, (paths,), **options)
    position = torch.arange(steps, device=generator.device)[:, None] + offset
    starts = season * torch.randint(
        rows // season, (math.ceil(steps / block) + 1, paths), **options
    )
    return (starts.gather(0, position // block) + position % block) % rows


def window_rows(windows: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Row numbers of real, unbroken windows, spread evenly over all starts. [steps, paths]"""
    steps, paths = shape
    offset = torch.rand((), generator=generator, device=generator.device, dtype=torch.float64)
    starts = (torch.arange(paths, device=generator.device) + offset) * windows / paths
    return starts.long().clamp(max=windows - 1) + torch.arange(steps, device=starts.device)[:, None]
