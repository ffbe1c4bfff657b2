"""Action distributions. A head draws a raw action, scores it, and maps it into the action space.

Likelihoods are those of the raw action, so clamping, rounding or a softmax never distorts a ratio.
"""

import abc
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.envs.base import ActionKind
from qppo_lightning.envs.spaces import choices, is_composite, leaves, shape_of, whole
from qppo_lightning.errors import InputError

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FORBIDDEN = -1e9  # the logit of a choice that is masked or absent
_UNLIKELY = 0.25  # of a uniform choice's probability


class Head(nn.Module, abc.ABC):
    outputs: int
    """How many numbers the network gives the head."""

    def __init__(self, space: Space[Any]) -> None:
        super().__init__()
        self.shape = shape_of(space)
        self.cells = math.prod(self.shape)

    @abc.abstractmethod
    def sample(self, output: Tensor, generator: torch.Generator, antithetic: bool) -> Tensor:
        """A raw action for each row. With `antithetic`, neighbours get opposite Gaussian noise."""

    @abc.abstractmethod
    def mode(self, output: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def log_prob(self, output: Tensor, raw_action: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def entropy(self, output: Tensor) -> Tensor:
        """The mean entropy over the rows."""

    @abc.abstractmethod
    def action(self, raw_action: Tensor) -> Tensor:
        """What the environment takes, shape [rows, *action shape]."""

    def corrected(self, base_action: Tensor, raw_action: Tensor) -> Tensor:
        """A rule's action, moved by the raw action. Zero leaves it as it is."""
        raise InputError(
            "base_rule needs actions that are amounts, and these are choices, which have no small "
            "correction. Leave it out."
        )

    def clamp(self, raw_action: Tensor) -> Tensor:
        """The raw action within the range in which it changes the action."""
        return raw_action

    def anneal(self, progress: float) -> None:
        """Set the exploration for this share of the training budget."""

    def overshoot(self, output: Tensor) -> Tensor | float:
        """How far the rows lie, on average, where no exploration changes the action."""
        return 0.0

    def log_barrier(self, output: Tensor) -> Tensor | float:
        """Zero, less the mean shortfall in log-probability of choices that have become unlikely."""
        return 0.0

    def restrict(self, output: Tensor, allowed: Tensor | None) -> Tensor:
        """The output with no probability left for what an action mask forbids."""
        if allowed is not None:
            raise InputError(
                "An action mask needs actions that are choices. For order quantities, set "
                "policy.order_head=categorical."
            )
        return output

    def soften(
        self, raw_action: Tensor, generator: torch.Generator, base_action: Tensor | None = None
    ) -> Tensor:
        """The raw action for back-propagating through `action`, with unbiased rounding."""
        return raw_action

    def _constant(self, name: str, values: np.ndarray, dtype: torch.dtype) -> None:
        self.register_buffer(name, torch.tensor(values.ravel(), dtype=dtype), persistent=False)


class GaussianHead(Head):
    """Independent normal raw actions, with a scheduled or a learned standard deviation."""

    log_std: Tensor

    def __init__(self, space: Space[Any], config: PolicyConfig) -> None:
        super().__init__(space)
        self.outputs = self.cells
        self.config = config
        log_std = torch.full((self.cells,), math.log(config.initial_std))
        if config.final_std is None:
            self.log_std = nn.Parameter(log_std)
        else:
            self.register_buffer("log_std", log_std)

    def anneal(self, progress: float) -> None:
        if self.config.final_std is not None:
            first, last = math.log(self.config.initial_std), math.log(self.config.final_std)
            self.log_std.fill_(first + progress * (last - first))

    def sample(self, output: Tensor, generator: torch.Generator, antithetic: bool) -> Tensor:
        rows = len(output) // 2 if antithetic else len(output)
        noise = torch.randn((rows, self.cells), generator=generator, device=output.device)
        if antithetic:
            noise = torch.cat([noise, -noise], 1).view_as(output)
        return torch.addcmul(output, noise, self.log_std.exp())

    def mode(self, output: Tensor) -> Tensor:
        return output

    def log_prob(self, output: Tensor, raw_action: Tensor) -> Tensor:
        squares = (raw_action - output).square() @ (-0.5 * torch.exp(-2 * self.log_std))
        return squares - (self.log_std + _LOG_ROOT_TWO_PI).sum()

    def entropy(self, output: Tensor) -> Tensor:
        return (self.log_std + _LOG_ROOT_TWO_PI + 0.5).sum()


class WeightsHead(GaussianHead):
    """Portfolio weights. Unlike a softmax, clamped shares can reach a weight of zero."""

    def clamp(self, raw_action: Tensor) -> Tensor:
        return raw_action.clamp(-3, 3)  # beyond it, a weight is as good as zero or one

    def action(self, raw_action: Tensor) -> Tensor:
        if self.config.weight_head == "softmax":
            return raw_action.softmax(-1)
        # Uncentred, a policy could drown its own exploration by raising every share.
        shares = (1 + raw_action - raw_action.mean(-1, keepdim=True)).clamp(min=0)
        return shares / shares.sum(-1, keepdim=True)

    def corrected(self, base_action: Tensor, raw_action: Tensor) -> Tensor:
        shift = (raw_action - raw_action.mean(-1, keepdim=True)) / self.cells
        shares, invested = (base_action + shift).clamp(min=0), base_action.sum(-1, keepdim=True)
        return shares * (invested / shares.sum(-1, keepdim=True).clamp(min=1e-12))


class RangeHead(GaussianHead):
    """Raw actions in [-1, 1] span the bounds and are clamped to them. Integers are rounded."""

    low: Tensor
    high: Tensor
    centre: Tensor
    radius: Tensor
    least: Tensor
    most: Tensor

    def __init__(self, space: Space[Any], config: PolicyConfig) -> None:
        super().__init__(space, config)
        if isinstance(space, spaces.Box):
            low, high = space.low.astype(float), space.high.astype(float)
        else:
            counts, low = choices(space)
            high = low + counts - 1
        self.whole = not np.issubdtype(space.dtype, np.floating)
        # float32's largest number is a common way to write "no bound".
        has_low, has_high = low > -1e18, high < 1e18
        self.bounded = bool(np.any(has_low | has_high))
        first = np.where(has_low, low, np.where(has_high, high - 2, -1))
        last = np.where(has_high, high, first + 2)
        self._constant("least", np.where(has_low, -1, -np.inf), torch.float32)
        self._constant("most", np.where(has_high, 1, np.inf), torch.float32)
        self._constant("low", np.asarray(low), torch.float32)
        self._constant("high", np.asarray(high), torch.float32)
        self._constant("centre", np.asarray((first + last) / 2), torch.float32)
        self._constant("radius", np.asarray((last - first) / 2), torch.float32)

    def clamp(self, raw_action: Tensor) -> Tensor:
        return raw_action.clamp(self.least, self.most)

    def overshoot(self, output: Tensor) -> Tensor:
        """Past the first deviation, within which some actions still fall inside the bounds."""
        beyond = (output - self.clamp(output.detach())).abs()
        return (beyond - self.log_std.detach().exp()).relu().sum(1).mean()

    def soften(
        self, raw_action: Tensor, generator: torch.Generator, base_action: Tensor | None = None
    ) -> Tensor:
        """Past a bound the gradient fades over `initial_std`, so that an action can come back."""
        if base_action is not None:
            base = (base_action.reshape(raw_action.shape) - self.centre) / self.radius.clamp(1e-12)
            return self.soften(base + raw_action, generator) - base
        if self.whole:
            noise = torch.rand(raw_action.shape, generator=generator, device=raw_action.device)
            raw_action = raw_action + (noise - 0.5) / self.radius.clamp(min=0.5)
        if not self.bounded:
            return raw_action
        with torch.no_grad():
            inside = raw_action.clamp(self.least + 1e-6, self.most - 1e-6)
            fading = ((inside - raw_action).abs() / -self.config.initial_std).exp()
        return torch.addcmul(inside, fading, raw_action - raw_action.detach())

    def action(self, raw_action: Tensor) -> Tensor:
        return self._around(self.centre, raw_action)

    def corrected(self, base_action: Tensor, raw_action: Tensor) -> Tensor:
        return self._around(base_action.reshape(raw_action.shape).float(), raw_action)

    def _around(self, centre: Tensor, raw_action: Tensor) -> Tensor:
        value = torch.addcmul(centre, raw_action, self.radius).clamp(self.low, self.high)
        if self.whole:
            value = whole(value) if value.requires_grad else value.round().long()
        return value if len(self.shape) == 1 else value.reshape(-1, *self.shape)


class CategoricalHead(Head):
    """An independent choice for each cell of a Discrete, MultiDiscrete or MultiBinary space."""

    counts: Tensor
    starts: Tensor
    places: Tensor

    def __init__(self, space: Space[Any]) -> None:
        super().__init__(space)
        counts, starts = choices(space)
        self.options = int(counts.max())
        self.ragged = bool((counts != self.options).any())
        self.outputs, self.flags = self.cells * self.options, int(counts.sum())
        self._constant("counts", counts, torch.long)
        self._constant("starts", starts, torch.long)
        firsts = counts.ravel().cumsum() - counts.ravel()
        places = firsts[:, None] + np.minimum(np.arange(self.options), counts.reshape(-1, 1) - 1)
        self._constant("places", places, torch.long)  # each output's column in a mask

    def restrict(self, output: Tensor, allowed: Tensor | None) -> Tensor:
        return (
            output if allowed is None else torch.where(allowed[:, self.places], output, _FORBIDDEN)
        )

    def _logits(self, output: Tensor) -> Tensor:
        """[cells, options, rows]: with rows last, a softmax over few options is vectorised."""
        logits = output.T.reshape(self.cells, self.options, -1)
        if not self.ragged:
            return logits
        absent = torch.arange(self.options, device=output.device) >= self.counts[:, None]
        return logits.masked_fill(absent[..., None], _FORBIDDEN)

    def sample(self, output: Tensor, generator: torch.Generator, antithetic: bool) -> Tensor:
        cumulative = self._logits(output).softmax(1).cumsum(1)
        draw = torch.rand((self.cells, 1, len(output)), generator=generator, device=output.device)
        possible = (cumulative < cumulative[:, -1:]).sum(1)  # the sum may round to less than 1
        return torch.minimum((cumulative <= draw).sum(1), possible).T

    def mode(self, output: Tensor) -> Tensor:
        return self._logits(output).argmax(1).T

    def log_prob(self, output: Tensor, raw_action: Tensor) -> Tensor:
        return self._logits(output).log_softmax(1).gather(1, raw_action.T.unsqueeze(1)).sum((0, 1))

    def entropy(self, output: Tensor) -> Tensor:
        log_probs = self._logits(output).log_softmax(1)
        return -(log_probs.exp() * log_probs).sum() / len(output)

    def log_barrier(self, output: Tensor) -> Tensor:
        logits = self._logits(output)
        allowed = logits > _FORBIDDEN / 2
        count = allowed.sum(1, keepdim=True)
        below = (logits.log_softmax(1) + (count / _UNLIKELY).log()).clamp(max=0)
        return (below * allowed / count).sum() / len(output)

    def action(self, raw_action: Tensor) -> Tensor:
        return (raw_action + self.starts).reshape(-1, *self.shape)


class CompositeHead(Head):
    """An independent head for each part of a Tuple or a Dict. Their cells form one row."""

    def __init__(self, space: Space[Any], kind: ActionKind, config: PolicyConfig) -> None:
        super().__init__(space)
        self.parts = [make_head(leaf, kind, config) for _, leaf in leaves(space)]
        self.members = nn.ModuleList(self.parts)
        self.outputs = sum(part.outputs for part in self.parts)

    def _outputs(self, output: Tensor) -> Iterator[tuple[Head, Tensor]]:
        return zip(self.parts, output.split([part.outputs for part in self.parts], 1), strict=True)

    def _cells(self, row: Tensor) -> Iterator[tuple[Head, Tensor]]:
        columns = row.split([part.cells for part in self.parts], 1)
        for part, cells in zip(self.parts, columns, strict=True):
            yield part, cells.long() if isinstance(part, CategoricalHead) else cells

    def sample(self, output: Tensor, generator: torch.Generator, antithetic: bool) -> Tensor:
        return _row(part.sample(own, generator, antithetic) for part, own in self._outputs(output))

    def mode(self, output: Tensor) -> Tensor:
        return _row(part.mode(own) for part, own in self._outputs(output))

    def log_prob(self, output: Tensor, raw_action: Tensor) -> Tensor:
        pairs = zip(self._outputs(output), self._cells(raw_action), strict=True)
        return torch.stack([part.log_prob(own, raw) for (part, own), (_, raw) in pairs]).sum(0)

    def entropy(self, output: Tensor) -> Tensor:
        return torch.stack([part.entropy(own) for part, own in self._outputs(output)]).sum()

    def action(self, raw_action: Tensor) -> Tensor:
        return _row(part.action(raw) for part, raw in self._cells(raw_action))

    def corrected(self, base_action: Tensor, raw_action: Tensor) -> Tensor:
        pairs = zip(self._cells(base_action), self._cells(raw_action), strict=True)
        return _row(part.corrected(base, raw) for (part, base), (_, raw) in pairs)

    def anneal(self, progress: float) -> None:
        for part in self.parts:
            part.anneal(progress)

    def overshoot(self, output: Tensor) -> Tensor | float:
        return sum(part.overshoot(own) for part, own in self._outputs(output))

    def log_barrier(self, output: Tensor) -> Tensor | float:
        return sum(part.log_barrier(own) for part, own in self._outputs(output))

    def restrict(self, output: Tensor, allowed: Tensor | None) -> Tensor:
        if allowed is None:
            return output
        flags = [part.flags if isinstance(part, CategoricalHead) else 0 for part in self.parts]
        pairs = zip(self._outputs(output), allowed.split(flags, 1), strict=True)
        return _row(
            part.restrict(own, mask) if mask.shape[1] else own for (part, own), mask in pairs
        )


def _row(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part.unsqueeze(-1).flatten(1).float() for part in parts], 1)


def make_head(space: Space[Any], kind: ActionKind, config: PolicyConfig) -> Head:
    if is_composite(space):
        return CompositeHead(space, kind, config)
    if kind == "weights":
        return WeightsHead(space, config)
    if isinstance(space, spaces.Box) or (kind == "quantities" and config.order_head == "rounded"):
        return RangeHead(space, config)
    return CategoricalHead(space)
