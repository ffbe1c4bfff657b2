"""Arguments in, exit status out. Heavy imports wait until a command needs them."""

from __future__ import annotations

import inspect
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from qppo_lightning import __version__
from qppo_lightning.cli.commands import COMMANDS
from qppo_lightning.errors import InputError, QppoError, suggest
from qppo_lightning.experiments.ranks import is_first_rank
from qppo_lightning.runtime import quiet_libraries

_INTRODUCTION = "Reinforcement learning that maximises a quantile of the return."


def main(argv: Sequence[str] | None = None) -> int:
    """0 if done, 2 for bad input, and another status for a failed or interrupted run."""
    words = list(sys.argv[1:] if argv is None else argv)
    if os.getcwd() not in sys.path:  # for env=gym:module:ID and objective=module:Class
        sys.path.append(os.getcwd())
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        with quiet_libraries(is_first_rank()):
            warnings.showwarning = _show_warning
            _dispatch(words)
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


def _dispatch(words: list[str]) -> None:
    name, *rest = words or ["--help"]
    if name in ("-h", "--help", "help"):
        print(f"{_INTRODUCTION}\n\nUsage: qppo COMMAND [key=value ...]\n")
        for command in COMMANDS.values():
            usage, summary = inspect.cleandoc(command.__doc__ or "").split("\n\n")[:2]
            print(f"  {usage}\n      {summary}")
        print("\n`qppo COMMAND --help` says more.")
    elif name == "--version":
        print(__version__)
    elif name not in COMMANDS:
        raise InputError(f"Unknown command {name!r}. {suggest(name, COMMANDS)}")
    elif {"-h", "--help"} & set(rest):
        print(f"Usage: {inspect.getdoc(COMMANDS[name])}")
    else:
        COMMANDS[name](rest)


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt(number)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"{'Error: ' if status < 128 else ''}{message}", file=sys.stderr)
    return status
