"""Flat observations as bytes, so that a batch keeps its pictures as uint8."""

from typing import Any

import torch
from gymnasium import Space, spaces
from torch import Tensor

from qppo_lightning.envs.spaces import is_picture, leaves


class Packing:
    """In a packed row, a pixel takes one byte, and any other number the four of its float32.

    A row is a flat observation and any further columns. Without pictures, it stays as it is.
    """

    def __init__(self, space: Space[Any]) -> None:
        self.parts = [(spaces.flatdim(leaf), is_picture(leaf)) for _, leaf in leaves(space)]
        self.has_pictures = any(picture for _, picture in self.parts)
        self.row_bytes = sum(size * (1 if picture else 4) for size, picture in self.parts)

    def pack(self, rows: Tensor) -> Tensor:
        if not self.has_pictures:
            return rows
        pieces = self._split(rows.detach(), floats_take=1)
        return torch.cat([x.byte() if picture else _as_bytes(x) for x, picture in pieces], -1)

    def unpack(self, rows: Tensor) -> Tensor:
        """Float32 rows, from packed or from plain ones."""
        if not (self.has_pictures and rows.dtype == torch.uint8):
            return rows.float()
        pieces = self._split(rows, floats_take=4)
        return torch.cat([x.float() if picture else _as_floats(x) for x, picture in pieces], -1)

    def _split(self, rows: Tensor, floats_take: int) -> list[tuple[Tensor, bool]]:
        sizes = [size if picture else size * floats_take for size, picture in self.parts]
        pieces = rows.split([*sizes, rows.shape[-1] - sum(sizes)], -1)
        pairs = zip(pieces, [*(picture for _, picture in self.parts), False], strict=True)
        return [(piece, picture) for piece, picture in pairs if piece.shape[-1]]


def append_columns(rows: Tensor, *columns: Tensor) -> Tensor:
    """Further numbers at the end of packed or plain rows."""
    packed = rows.dtype == torch.uint8
    return torch.cat([rows, *(map(_as_bytes, columns) if packed else columns)], -1)


def _as_bytes(numbers: Tensor) -> Tensor:
    return numbers.float().flatten().clone().view(torch.uint8).view(*numbers.shape[:-1], -1)


def _as_floats(packed: Tensor) -> Tensor:
    return packed.flatten().clone().view(torch.float32).view(*packed.shape[:-1], -1)
