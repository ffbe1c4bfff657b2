"""The stock of many products over one period, with gradients that see through whole orders."""

from typing import NamedTuple

import torch
from torch import Tensor

from qppo_lightning.applications.replenishment.settings import TERM_KEYS

_TIE_BREAK = 1e-3


class Order(NamedTuple):
    units: Tensor
    placed: Tensor
    """1 or 0. Its gradient says that larger batches mean fewer orders."""


class Stock:
    """A row for each product: goods on hand, negative for a backlog, and goods on their way."""

    def __init__(self, terms: Tensor, on_hand: Tensor, arriving: Tensor) -> None:
        """`terms` is [terms, products], and `arriving` [products, longest lead time]."""
        self.terms = dict(zip(TERM_KEYS, terms, strict=True))
        self.lead_time = self.terms["lead_time"].long()
        self.on_hand, self.arriving = on_hand, arriving
        self._slot = torch.nn.functional.one_hot(self.lead_time, arriving.shape[1] + 1).float()
        self._leaning, self._leanings = 0 * on_hand, 0 * self._slot

    @property
    def position(self) -> Tensor:
        return self.on_hand + self.arriving.sum(1)

    def order(self, reorder_point: Tensor, extra: Tensor, allowed: Tensor) -> Order:
        """Once the position is below `reorder_point`, order up to `extra` above it.

        An order is a step function of both. But in the long run the position moves one for one
        with the reorder point, and is spread over a band as wide as a batch. Gradients follow that.
        """
        position, pack, least = self.position, self.terms["pack_size"], self.terms["min_order"]
        with torch.no_grad():
            placed = allowed & (reorder_point - position >= 0.5)
            wanted = (reorder_point + extra - position + 0.5).floor().maximum(least)
            units = placed * pack * (wanted / pack).ceil()
        if not reorder_point.requires_grad:
            return Order(units, placed.float())
        with torch.no_grad():
            above = position + units - reorder_point
            in_band = placed | (above <= (extra + pack).maximum(least) - 0.5)
            wanted_at_all = (reorder_point + extra > 0) | (self.terms["backorders"] > 0)
            follows = allowed & in_band & wanted_at_all
            place = (above / extra.clamp(min=1e-6)).clamp(0, 1)
            top = reorder_point + extra
            self._leaning = torch.where(follows, top - top.round(), self._leaning)
        moved = reorder_point + place * extra - position
        fewer = (extra - extra.detach()) / units.clamp(min=1)
        return Order(units + follows * (moved - moved.detach()), placed * (1 - fewer))

    def serve(self, units: Tensor, late: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        """Send the order, receive what is due and not `late`, and sell. Returns (left, short)."""
        due = torch.nn.functional.pad(self.arriving, (0, 1)) + self._slot * units[:, None]
        if self.arriving.shape[1]:
            delayed = late * due[:, 0]
            self.arriving = torch.cat([due[:, 1:2] + delayed[:, None], due[:, 2:]], 1)
        else:
            delayed = 0 * demand
        balance = self.on_hand + due[:, 0] - delayed - demand
        ran_out = balance < 0
        if units.requires_grad:
            # At exactly zero the cost has a kink. Its slope is taken on the side to which the
            # reorder point was rounded, so that a reorder point settles on the best whole number.
            leanings = self._leanings + self._slot * self._leaning[:, None]
            ran_out = balance + _TIE_BREAK * leanings[:, 0] < 0
            self._leanings = torch.nn.functional.pad(leanings[:, 1:], (0, 1))
        short = -balance * ran_out
        left = balance + short
        self.on_hand = left - short * self.terms["backorders"]
        return left, short
