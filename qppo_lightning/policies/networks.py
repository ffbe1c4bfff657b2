"""The networks of policies and critics."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.errors import InputError

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh}
_ROWS_AT_ONCE = 8192


class Network(nn.Module):
    """A body and a linear output layer, over a flat observation followed by `extras` inputs.

    The body runs in `low_precision` if that is set; the output layer is always float32.
    """

    low_precision: torch.dtype | None = None

    def __init__(
        self, shape: tuple[int, ...], extras: int, outputs: int, config: PolicyConfig
    ) -> None:
        super().__init__()
        body = TemporalBody if config.body == "temporal" else DenseBody
        self.body = body(shape, extras, config)
        self.output = nn.Linear(self.body.features, outputs)
        nn.init.orthogonal_(self.output.weight, 0.01)
        nn.init.zeros_(self.output.bias)

    def forward(self, inputs: Tensor) -> Tensor:
        """[rows, features] -> [rows, outputs]"""
        if self.low_precision is None:
            return self.output(self.body(inputs))
        # Autocast's cache would keep the weights of before an optimiser step.
        with torch.autocast(inputs.device.type, self.low_precision, cache_enabled=False):
            hidden = self.body(inputs)
        return self.output(hidden.float())

    def in_parts(self, inputs: Tensor) -> Tensor:
        """`forward` for many rows, at a cost per row that does not grow with their number.

        Small hidden layers stay in the CPU's cache, and the allocator reuses their memory.
        """
        if len(inputs) <= _ROWS_AT_ONCE:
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
        size = self.periods * self.channels
        hidden = inputs[:, :size].reshape(-1, self.periods, self.channels)
        if inputs.shape[1] > size:  # extra inputs join every period
            hidden = torch.cat([hidden, inputs[:, None, size:].expand(-1, self.periods, -1)], 2)
        for kernel, layer in zip(self.kernels, self.layers, strict=True):
            positions = hidden.shape[1] - kernel + 1
            windows = torch.cat([hidden[:, k : k + positions] for k in range(kernel)], 2)
            hidden = self.activation(layer(windows))
        return hidden.flatten(1)
