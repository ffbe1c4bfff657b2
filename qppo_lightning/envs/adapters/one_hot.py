"""Choices as indices, which policies use, and in the one-hot form of a TorchRL spec."""

import torch
from torch import Tensor
from torchrl.data import MultiOneHot, OneHot, TensorSpec


def to_one_hot(choices: Tensor, spec: TensorSpec | None) -> Tensor:
    """Under any other spec, the values stay as they are."""
    if isinstance(spec, MultiOneHot):
        cells = zip(choices.unbind(-1), spec.nvec, strict=True)
        return torch.cat([torch.nn.functional.one_hot(cell, int(n)) for cell, n in cells], -1)
    if isinstance(spec, OneHot):
        return torch.nn.functional.one_hot(choices, spec.shape[-1])
    return choices


def from_one_hot(values: Tensor, spec: TensorSpec | None) -> Tensor:
    """The inverse of `to_one_hot`."""
    if isinstance(spec, MultiOneHot):
        cells = values.long().split(list(map(int, spec.nvec)), -1)
        return torch.stack([cell.argmax(-1) for cell in cells], -1)
    return values.long().argmax(-1) if isinstance(spec, OneHot) else values
