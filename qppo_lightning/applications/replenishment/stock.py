"""The stock of many products over one period, with gradients that see through whole orders."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from qppo_lightning.applications.replenishment.settings import TERM_KEYS

_TIE_BREAK = 1e-3


class Order(NamedTuple):
    units: Tensor
    placed: Tensor
    """1 or 0. Its gradient says that larger batches mean fewer orders."""


class Stock:
    """A row for each product: goods on hand, negative for a backlog, and goods on their way."""

    def __init__(
        self, terms: Tensor, on_hand: Tensor, arriving: Tensor, keeping: Tensor | None = None
    ) -> None:
        """`terms` is [terms, products], and `arriving` [products, longest lead time].

        If any product perishes, `keeping` is [products, longest shelf life]: how many of the units
        received so far outlast the coming period, the one after it, and so on. The oldest sell
        first, so whatever is left beyond that number expires.
        """
        self.terms = dict(zip(TERM_KEYS, terms, strict=True))
        self.lead_time = self.terms["lead_time"].long()
        self.on_hand, self.arriving = on_hand, arriving
        self._slot = F.one_hot(self.lead_time, arriving.shape[1] + 1).float()
        self._leaning, self._leanings = 0 * on_hand, 0 * self._slot
        self.keeping, self.wasted = keeping, torch.zeros_like(on_hand)
        if keeping is not None:
            periods = torch.arange(1, keeping.shape[1] + 1, device=keeping.device)
            self._outlasts = (self.terms["shelf_life"][:, None] > periods).float()

    @property
    def position(self) -> Tensor:
        return self.on_hand + self.arriving.sum(1)

    @property
    def expiring(self) -> Tensor:
        """The units on hand that can sell for the last time in the coming period."""
        if self.keeping is None:
            return torch.zeros_like(self.on_hand)
        return (self.on_hand - self.keeping[:, 0]).relu() * self.terms["shelf_life"].isfinite()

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
        """Send the order, receive what is due and not `late`, and sell. Returns (left, short).

        What then expires is `wasted`, and not left.
        """
        due = F.pad(self.arriving, (0, 1)) + self._slot * units[:, None]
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
            self._leanings = F.pad(leanings[:, 1:], (0, 1))
        short = -balance * ran_out
        left = balance + short
        if self.keeping is not None:
            keeping = self.keeping + self._outlasts * (due[:, 0] - delayed)[:, None]
            may_expire = self.terms["shelf_life"].isfinite() & ~ran_out
            kept = torch.where(may_expire, torch.minimum(left, keeping[:, 0]), left)
            self.keeping, self.wasted, left = F.pad(keeping[:, 1:], (0, 1)), left - kept, kept
        self.on_hand = left - short * self.terms["backorders"]
        return left, short

    def project(self, demand: Tensor) -> tuple[Tensor, Tensor]:
        """The sales that are lost and the units that expire before today's order arrives.

        `demand` is each coming period's, shaped like `arriving`. All goods come when they are due.
        """
        before = torch.arange(demand.shape[1], device=demand.device) < self.lead_time[:, None]
        lost = wasted = torch.zeros_like(self.on_hand)
        if self.keeping is None:  # Lindley's recursion in closed form
            deficit = (demand - self.arriving).cumsum(1) - self.on_hand[:, None]
            lost = F.pad(deficit * before, (1, 0)).amax(1)
        else:
            ahead, nothing = copy.copy(self), lost
            for counts, sold in zip(before.T, demand.T, strict=True):
                _, short = ahead.serve(nothing, nothing, sold)
                lost, wasted = lost + counts * short, wasted + counts * ahead.wasted
        return lost * (1 - self.terms["backorders"]), wasted

    def cost(self, left: Tensor, short: Tensor) -> Tensor:
        """That of the period that `serve` has just played, without the fixed cost of orders."""
        cost = self.terms["holding_cost"] * left + self.terms["shortage_cost"] * short
        return cost if self.keeping is None else cost + self.terms["waste_cost"] * self.wasted


def keeping_of(
    shelf_life: Tensor, on_hand: Tensor, rate: Tensor, expiring: Tensor | None = None
) -> Tensor | None:
    """`Stock.keeping`, from the units on hand that are `expiring` in each coming period.

    The rest are fresh. In a row of NaN, the goods came evenly, at `rate` or faster.
    """
    life = shelf_life.nan_to_num(posinf=0)[:, None]
    if not life.any():
        return None
    deliveries, periods = (life - 1).clamp(min=1), torch.arange(1, int(life.max()) + 1).to(life)
    each = torch.maximum(on_hand[:, None] / deliveries, rate[:, None])
    keeping = (each * (deliveries - periods).clamp(min=0)).round()
    if expiring is None:
        return keeping
    given = ~expiring.isnan().all(1, keepdim=True)
    expiring = F.pad(expiring.nan_to_num(), (0, len(periods) - expiring.shape[1]))
    fresh = (on_hand.relu() - expiring.sum(1))[:, None] * (periods < deliveries)
    return torch.where(given, expiring.sum(1, keepdim=True) - expiring.cumsum(1) + fresh, keeping)
