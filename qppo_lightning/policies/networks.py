"""The networks of policies and critics."""

import itertools
import math
from typing import Any

import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.envs.packing import Packing
from qppo_lightning.envs.spaces import shape_of
from qppo_lightning.errors import InputError
from qppo_lightning.policies.extractors import Extractor
from qppo_lightning.policies.memory import Memory, Recurrent

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh}  # in place, they would break backward hooks
_ROWS_AT_ONCE, _PIXELS_AT_ONCE = 8192, 2**22


class Network(nn.Module):
    """A body and a linear output layer, over a flat observation followed by `extras` inputs.

    `observed` is the observation space. For the first three bodies, its shape is enough. With
    memory, the rows are the steps of whole episodes, in order, as `Policy.features` makes them.
    The body runs in `low_precision` if that is set; the output layer is always float32.
    """

    low_precision: torch.dtype | None = None

    def __init__(
        self,
        observed: Space[Any] | tuple[int, ...],
        extras: int,
        outputs: int,
        config: PolicyConfig,
        for_actions: bool = False,
    ) -> None:
        super().__init__()
        shape = observed if isinstance(observed, tuple) else input_shape(observed)
        if config.body in FLAT_BODIES:
            body: Any = FLAT_BODIES[config.body](shape, extras, config)
        elif isinstance(observed, Space):
            body = ExtractorBody(observed, extras, config)
        else:
            raise InputError(f"With policy.body={config.body}, a Network needs the space itself.")
        self.body, self.recurrent = body, config.body == "lstm"
        self.shared, self.by_row = config.body == "shared", config.body == "shared" and for_actions
        if self.by_row and outputs % shape[0]:
            raise InputError("policy.body=shared needs an action for each row of the observation.")
        self.output = nn.Linear(body.features, outputs // shape[0] if self.by_row else outputs)
        nn.init.orthogonal_(self.output.weight, 0.01)
        nn.init.zeros_(self.output.bias)

    def forward(self, inputs: Tensor, memory: Memory | None = None) -> Tensor:
        """[rows, features] -> [rows, outputs]. With a `memory`, a row is an episode's next step."""
        arguments = (inputs, memory) if self.recurrent else (inputs,)
        if self.low_precision is None:
            return self._finish(self.body(*arguments))
        # Autocast's cache would keep the weights of before an optimiser step.
        with torch.autocast(inputs.device.type, self.low_precision, cache_enabled=False):
            hidden = self.body(*arguments)
        return self._finish(hidden.float())

    def _finish(self, hidden: Tensor) -> Tensor:
        """Of a shared body, a policy takes each row's output, and a critic their mean."""
        if not self.shared:
            return self.output(hidden)
        return self.output(hidden).flatten(1) if self.by_row else self.output(hidden.mean(1))

    def in_parts(self, inputs: Tensor) -> Tensor:
        """`forward` for many rows, at a cost per row that does not grow with their number.

        Small hidden layers stay in the CPU's cache, and the allocator reuses their memory.
        """
        if len(inputs) <= _ROWS_AT_ONCE or self.recurrent:
            return self(inputs)
        return torch.cat([self(part) for part in inputs.split(_ROWS_AT_ONCE)])


class DenseBody(nn.Module):
    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        super().__init__()
        sizes = [math.prod(shape) + extras, *config.widths]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(sizes))
        self.activation = _ACTIVATIONS[config.activation]
        self.features = sizes[-1]

    def forward(self, hidden: Tensor) -> Tensor:
        for layer in self.layers:
            hidden = self.activation(layer(hidden))
        return hidden


class SharedBody(DenseBody):
    """The same dense layers for each row of a [rows, channels] observation, in any order."""

    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        if len(shape) != 2:
            raise InputError(
                f"policy.body=shared needs observations of shape (rows, channels), not {shape}."
            )
        super().__init__(shape[1:], extras, config)
        self.shape = shape

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(_by_row(hidden, *self.shape))


def _by_row(inputs: Tensor, rows: int, channels: int) -> Tensor:
    """[batch, features] -> [batch, rows, channels + extras]. Extra inputs join every row."""
    hidden = inputs[:, : rows * channels].reshape(-1, rows, channels)
    if inputs.shape[1] == rows * channels:
        return hidden
    return torch.cat([hidden, inputs[:, None, rows * channels :].expand(-1, rows, -1)], 2)


class TemporalBody(nn.Module):
    """Unpadded convolutions along the periods of a [periods, channels] observation.

    Each is a linear layer on sliding windows, which is faster than Conv1d at these sizes.
    """

    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        super().__init__()
        if len(shape) != 2:
            raise InputError(
                "policy.body=temporal needs observations of shape (periods, channels), "
                f"not {shape}. Set policy.body=mlp."
            )
        self.periods, self.channels = shape
        self.activation = _ACTIVATIONS[config.activation]
        self.kernels: list[int] = []
        self.layers = nn.ModuleList()
        periods, channels = self.periods, self.channels + extras
        for width in config.widths:
            kernel = min(config.kernel_size, periods)
            self.kernels.append(kernel)
            self.layers.append(nn.Linear(kernel * channels, width))
            periods, channels = periods - kernel + 1, width
        self.features = periods * channels

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = _by_row(inputs, self.periods, self.channels)
        for kernel, layer in zip(self.kernels, self.layers, strict=True):
            positions = hidden.shape[1] - kernel + 1
            windows = torch.cat([hidden[:, k : k + positions] for k in range(kernel)], 2)
            hidden = self.activation(layer(windows))
        return hidden.flatten(1)


class ExtractorBody(nn.Module):
    """A feature extractor, then an LSTM if the body has memory, then dense layers.

    The extra inputs join at the dense layers.
    """

    def __init__(self, space: Space[Any], extras: int, config: PolicyConfig) -> None:
        super().__init__()
        self.packing, self.observed = Packing(space), spaces.flatdim(space)
        kwargs = dict(config.kwargs)
        hidden_size = kwargs.pop("hidden_size", 64) if config.body == "lstm" else None
        self.extractor, self.recurrent = Extractor(space, config, kwargs), None
        if config.body == "lstm":
            self.recurrent = Recurrent(self.extractor.features, hidden_size)
        self.dense = DenseBody(((self.recurrent or self.extractor).features,), extras, config)
        self.features = self.dense.features

    def forward(self, inputs: Tensor, memory: Memory | None = None) -> Tensor:
        if inputs.dtype == torch.uint8:  # as floats, all pictures at once would fill the memory
            parts = inputs.split(max(_PIXELS_AT_ONCE // self.observed, 1))
            extracted = [self._extract(self.packing.unpack(part)) for part in parts]
            hidden, extras = (torch.cat(column) for column in zip(*extracted, strict=True))
        else:
            hidden, extras = self._extract(inputs)
        if self.recurrent:
            hidden, extras = self.recurrent(hidden, extras[:, 0] != 0, memory), extras[:, 1:]
        return self.dense(torch.cat([hidden, extras], 1))

    def _extract(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.extractor(rows[:, : self.observed]), rows[:, self.observed :].clone()


FLAT_BODIES = {"mlp": DenseBody, "temporal": TemporalBody, "shared": SharedBody}


def input_shape(space: Space[Any]) -> tuple[int, ...]:
    return shape_of(space) if isinstance(space, spaces.Box) else (spaces.flatdim(space),)


def picture_bytes(space: Space[Any], config: PolicyConfig) -> int:
    """The size of a packed observation, if a batch keeps the network's inputs so. Else 0."""
    packing = Packing(space)
    return packing.row_bytes if packing.has_pictures and config.body not in FLAT_BODIES else 0
