"""What a portfolio may hold, and what trading costs: bounds and fees by asset, limits by group."""

import dataclasses
import difflib
import json
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qppo_lightning.applications.allocation.settings import AllocationConfig, AssetTerms
from qppo_lightning.applications.allocation.target import read_target
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.reading import naming, reading
from qppo_lightning.applications.data.records import Records
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.data.term_table import read_term_table
from qppo_lightning.config.environments import Keys, keys_of_table
from qppo_lightning.config.typed import build
from qppo_lightning.errors import InputError, suggest, warn
from qppo_lightning.io.text import find_name
from qppo_lightning.risk.portfolios import Bounds

_TERMS = [field.name for field in dataclasses.fields(AssetTerms)]
_RESEMBLES = {"min_weight": "min", "max_weight": "max", "fee": "fee|commission", "group": "group"}
_ROUNDING = 1e-9


def read_assets(path: str, typed: Keys, prices: Table | None = None) -> pd.DataFrame:
    """The terms and the group that the file gives each asset."""
    records = Records("assets", path, typed, "min ?weight|max ?weight|fee|group")
    return read_term_table(records, _RESEMBLES, prices, ["group"])


@dataclasses.dataclass
class Mandate:
    """The bounds of an asset hold while it has a price."""

    bounds: Bounds
    fees: np.ndarray
    groups: list[str]
    """The names of those that have a limit, in the order of the `bounds`."""
    has_fees: bool = False
    """Whether the file of assets gives every asset's fee."""
    answers: str = "{}"
    """What settled the doubts on its files, as in `Table`."""
    target: np.ndarray | None = None
    """The manager's own weights."""

    @classmethod
    def read(cls, config: AllocationConfig, prices: Table) -> Self:
        """An empty cell of `env.assets` leaves the run's own value."""
        own = {"min_weight": 0.0, "max_weight": config.max_weight, "fee": config.fee, "group": None}
        terms = pd.DataFrame(own, prices.values.columns)
        has_fees, target = False, None
        with reading("env.") as asked:
            if config.assets:
                given = read_assets(config.assets, keys_of_table("assets", config.tables), prices)
            if config.target:
                typed = keys_of_table("target", config.tables)
                target = read_target(config.target, typed, prices, config.cash)
        if config.assets:
            given = given.reindex_like(terms).astype(terms.dtypes)
            has_fees = given["fee"].notna().all()
            terms = given.combine_first(terms)
            for name, row in terms.loc[prices.values.columns, _TERMS].iterrows():
                with naming(f"{config.assets}, {name}"):
                    build(AssetTerms, row.to_dict())
        terms = terms.loc[prices.values.columns]
        limits, known = config.limits_by_group(), terms["group"].dropna().unique().tolist()
        members = np.zeros((len(limits), len(terms)), bool)
        for row, name in zip(members, limits, strict=True):
            row[:] = [bool(own and find_name(own, [name])) for own in terms["group"].fillna("")]
            if not row.any():
                advice = suggest(name, known) if known else "Give env.assets a column group."
                raise InputError(f"env.group_limits names {name}, which has no asset. {advice}")
        for name in terms["group"][~members.any(0)].dropna().unique():
            if alike := difflib.get_close_matches(name, limits, 1, 0.8):
                warn(f"{config.assets}: the group {name} has no limit, unlike {alike[0]}.")
        if (members.sum(0) > 1).any():
            raise InputError(f"env.group_limits names a group twice: {listing(limits)}.")
        low, high, fees = (terms[key].to_numpy(float, copy=True) for key in _TERMS)
        bounds = Bounds(low, high, members, np.array([*limits.values()]))
        return cls(bounds, fees, [*limits], has_fees, json.dumps(asked.answers), target)

    def too_much_required(self, listed: np.ndarray) -> str | None:
        """Why the least weights cannot all be held on some row of `listed`, if they cannot."""
        low, _, members, limits = self.bounds
        if (least := (listed @ low).max()) > 1 + _ROUNDING:
            return f"The assets' min_weight add up to {least:g}, which is more than 1."
        for name, own, limit in zip(self.groups, members, limits, strict=True):
            if (least := (listed @ (low * own)).max()) > limit + _ROUNDING:
                return f"The min_weight in {name} add up to {least:g}, above its limit, {limit:g}."
        return None

    def keep(self, weights: Tensor, listed: Tensor) -> Tensor:
        """The nearest weights of the same sum within the mandate, as measured by relative entropy.

        So what is cut from one asset goes to the others in proportion to their weights.
        """
        low, high, members, limits = self.bounds
        if not (low.any() or len(limits) or high.min() < 1):
            return weights
        least, most = (listed * torch.from_numpy(own).to(listed) for own in (low, high))
        shares = weights + _ROUNDING * listed
        for own, limit in zip(members, limits, strict=True):
            columns = torch.from_numpy(own.nonzero()[0]).to(listed.device)
            total = listed.new_tensor([[limit]])
            at_limit = _scaled(shares[:, columns], least[:, columns], most[:, columns], total)
            most = most.index_copy(1, columns, at_limit)
        return _scaled(shares, least, most, weights.sum(1, keepdim=True))


def _scaled(shares: Tensor, least: Tensor, most: Tensor, total: Tensor) -> Tensor:
    """The shares times one factor, each cut to its bounds, so that they come nearest to `total`."""
    with torch.no_grad():
        # Their sum is piecewise linear in the factor, with a kink wherever one meets a bound.
        slopes = shares.double().clamp(min=_ROUNDING)
        frees, caps = least / slopes, most / slopes
        kinks, order = torch.cat([frees, caps], 1).sort(dim=1, stable=True)
        rises = torch.cat([slopes, -slopes], 1).gather(1, order).cumsum(1)[:, :-1] * kinks.diff()
        sums = torch.cat([least.sum(1, keepdim=True), rises], 1).cumsum(1)
        factor = torch.where(sums <= total, kinks, -1).amax(1, keepdim=True)
        capped, free = caps <= factor, (frees <= factor) & (caps > factor)
    fixed, shares = torch.where(capped, most, least) * ~free, shares * free
    rest = total - fixed.sum(1, keepdim=True)
    scaled = fixed + shares / shares.sum(1, keepdim=True).clamp(min=1e-12) * rest
    return torch.where(scaled > most, most, torch.where(scaled < least, least, scaled))
