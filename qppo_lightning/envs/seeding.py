"""Random numbers as a pure function of the seed, their purpose and a counter.

No generator carries state from one training step to the next, so a checkpoint that holds
the seed and the step count holds every generator.
"""

import contextlib
import enum
import random
from collections.abc import Iterator

import numpy as np
import torch


class Stream(enum.IntEnum):
    """Purposes whose random numbers never overlap."""

    TRAINING = 0
    VALIDATION = 1
    EVALUATION = 2
    BASELINE_TUNING = 3
    WARMUP = 4
    WEIGHTS = 5
    PICTURES = 6
    GLOBAL = 7


def derive_seed(stream: Stream, *counters: int) -> int:
    """A seed of the 32 bits that torch's CPU generator reads. The top 3 name the stream."""
    mixed = int(np.random.SeedSequence([len(counters), *counters]).generate_state(1)[0])
    return (stream << 29) | (mixed >> 3)


def make_generator(
    stream: Stream, *counters: int, device: torch.device | str = "cpu"
) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(stream, *counters))


def draw_seeds(generator: torch.Generator, count: int) -> list[int]:
    """Seeds for generators that are not ours, such as a Gymnasium environment's."""
    seeds = torch.randint(2**31 - 1, (count,), generator=generator, device=generator.device)
    return seeds.tolist()


def seed_globals(*counters: int) -> None:
    """Seed the global generators of Python, NumPy and torch, which only users' code draws from."""
    seed = derive_seed(Stream.GLOBAL, *counters)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)  # torch.manual_seed takes a millisecond
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)


@contextlib.contextmanager
def isolate_rng() -> Iterator[None]:
    """Restore the global generators afterwards. A run on the CPU leaves CUDA untouched."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus):  # Lightning has the like, but deciding does not import it
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
