"""Demand: from a table, from the processes of the paper's last appendix, or Poisson."""

import torch
from torch import Tensor

from qppo_lightning.envs.paper.inventory.settings import DemandConfig

Shape = tuple[int, int]


def draw_demand(config: DemandConfig, shape: Shape, generator: torch.Generator) -> Tensor:
    """Whole units of demand, shape [periods, episodes]."""
    return _PROCESSES[config.kind](config, shape, generator)


def mean_wave(config: DemandConfig) -> Tensor:
    """The mean of periodic demand over one cycle, from the first period."""
    wave = (torch.arange(1, config.period + 1) + config.phase) % config.period
    return wave + config.noise_max / 2


def _uniform(config: DemandConfig, shape: Shape, generator: torch.Generator) -> Tensor:
    return _up_to(config.high, shape, generator)


def _periodic(config: DemandConfig, shape: Shape, generator: torch.Generator) -> Tensor:
    periods = torch.arange(1, shape[0] + 1, device=generator.device)
    wave = (periods + config.phase) % config.period
    return wave.unsqueeze(1) + _up_to(config.noise_max, shape, generator)


def _poisson(config: DemandConfig, shape: Shape, generator: torch.Generator) -> Tensor:
    return _counts(config.mean, shape, generator)


def _merton(config: DemandConfig, shape: Shape, generator: torch.Generator) -> Tensor:
    diffusion, jump = torch.randn((2, *shape), generator=generator, device=generator.device)
    jumps = _counts(config.jump_rate, shape, generator)
    change = config.drift - config.volatility**2 / 2 + config.volatility * diffusion
    change += config.jump_mean * jumps + config.jump_std * jumps.sqrt() * jump
    return (config.mean * change.cumsum(0).exp()).floor()


def _up_to(high: int, shape: Shape, generator: torch.Generator) -> Tensor:
    return torch.randint(high + 1, shape, generator=generator, device=generator.device).float()


def _counts(rate: float, shape: Shape, generator: torch.Generator) -> Tensor:
    return torch.poisson(torch.full(shape, float(rate), device=generator.device), generator)


_PROCESSES = {"uniform": _uniform, "periodic": _periodic, "poisson": _poisson, "merton": _merton}
