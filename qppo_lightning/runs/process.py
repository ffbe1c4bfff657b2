"""The process around a run: its exit status, library chatter, threads and the allocator."""

import contextlib
import ctypes
import gc
import io
import logging
import os
import platform
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from qppo_lightning.errors import QppoError, QppoWarning

_LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning", "torchrl", "matplotlib")
_LIBRARIES = r"(lightning|torch|torchrl|tensordict|wandb|matplotlib|openpyxl|qppo_lightning)\b"
TALLY_VARIABLE = "QPPO_TALLY_FILE"
"""Names a file to which a command adds its exit status, since a W&B agent does not tell."""
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@contextlib.contextmanager
def quiet_libraries(own_warnings: bool = True) -> Iterator[None]:
    """Hide the libraries' tips and warnings. Ours, and those of a user's own code, still show.

    Lightning resets its log level when it is first imported, so enter this after that too.
    """
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    reported = logging.raiseExceptions
    with warnings.catch_warnings():
        logging.raiseExceptions = False  # W&B's debug log would print a traceback on a full disk
        ignored = _ignored_messages() if own_warnings else [""]
        warnings.filterwarnings("ignore", module=_LIBRARIES)
        warnings.simplefilter("default", QppoWarning)
        for pattern in ignored:
            warnings.filterwarnings("ignore", pattern, QppoWarning)
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logging.raiseExceptions = reported
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _ignored_messages() -> list[str]:
    """Patterns of our warnings that the caller ignores. A blanket filter does not hide ours."""
    patterns = []
    for action, message, category, module, _ in warnings.filters:
        if module or not issubclass(QppoWarning, category):
            continue
        if action == "ignore" and (message or category is QppoWarning):
            patterns.append(message.pattern if message else "")
        if not message:  # it decides for all other messages
            break
    return patterns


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
def torch_flags() -> Iterator[None]:
    """Undo what a Trainer's `deterministic` and `benchmark` set for the whole process."""
    import torch

    strict = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark, workspace = torch.backends.cudnn.benchmark, os.environ.get(_CUBLAS)
    try:
        yield
    finally:
        if (strict, warn_only) != (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        ):
            torch.use_deterministic_algorithms(strict, warn_only=warn_only)
        torch.backends.cudnn.benchmark = benchmark
        os.environ.pop(_CUBLAS, None)
        os.environ.update({} if workspace is None else {_CUBLAS: workspace})


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector away from what is imported here, now and later.

    The libraries make some 700,000 objects that never die. Searching them takes seconds: while
    they load, during a run, and at exit. This lasts for the process, so only our commands use it.
    """
    if "torch" in sys.modules or not gc.isenabled():  # a host program is in charge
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


def exit_status_of(command: Callable[[], object], own_warnings: bool = True) -> int:
    """Run a command as this process's program. An expected error is printed, not raised."""
    if os.getcwd() not in sys.path:  # for env=gym:module:ID and objective=module:Class
        sys.path.append(os.getcwd())
    for stream in (sys.stdout, sys.stderr):  # a console may not have every character of a name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with (
            warnings.catch_warnings(action="default", category=QppoWarning),
            quiet_libraries(own_warnings),
        ):
            warnings.showwarning = _show_warning
            command()
    except QppoError as error:
        return _fail(str(error), error.exit_status)
    except KeyboardInterrupt as error:
        return _fail("Interrupted.", 128 + (error.args or (signal.SIGINT,))[0])
    except BrokenPipeError:  # as in `qppo list | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        if error.filename is None:
            raise
        return _fail(f"{error.filename}: {error.strerror}.", 1)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt(number)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"{'Error: ' if status < 128 else ''}{message}", file=sys.stderr)
    return status
