"""The state of the process around a run: library chatter, threads and the allocator."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import logging
import platform
import sys
import warnings
from collections.abc import Iterator

from qppo_lightning.errors import QppoWarning

_LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning", "torchrl", "matplotlib")
_LIBRARIES = r"(lightning|torch|torchrl|tensordict|wandb|matplotlib|openpyxl|qppo_lightning)\b"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@contextlib.contextmanager
def quiet_libraries(own_warnings: bool = True) -> Iterator[None]:
    """Hide the libraries' tips and warnings. Ours, and those of a user's own code, still show.

    Lightning resets its log level when it is first imported, so enter this after that too.
    """
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=_LIBRARIES)
        warnings.simplefilter("default" if own_warnings else "ignore", QppoWarning)
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector away from what is imported here, now and later.

    The libraries make some 700,000 objects that never die. Searching them takes seconds: while
    they load, during a run, and at exit. This lasts for the process, so only our commands use it.
    """
    if "lightning" in sys.modules or not gc.isenabled():  # a host program is in charge
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the system, to be faulted in again.

    This lasts for the process, so only our own commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**28)
