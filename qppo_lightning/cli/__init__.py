"""Arguments in, exit status out. Heavy imports wait until a command needs them."""

import inspect
import os
import sys
from collections.abc import Sequence

from qppo_lightning import __version__
from qppo_lightning.cli.commands import COMMANDS
from qppo_lightning.config.trust import own_runs
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.runs.process import TALLY_VARIABLE, exit_status_of
from qppo_lightning.runs.ranks import is_rank_zero

_INTRODUCTION = "Reinforcement learning that maximises a quantile of the return."


def main(argv: Sequence[str] | None = None) -> int:
    """0 if done, 2 for bad input, 3 for rows held back, and else a failed or interrupted run."""
    words = list(sys.argv[1:] if argv is None else argv)
    status = 1
    own_runs.clear()  # a command trusts only what it names itself
    try:
        status = exit_status_of(lambda: _dispatch(words), is_rank_zero())
    finally:
        if tally := os.environ.get(TALLY_VARIABLE):
            with open(tally, "a", encoding="utf-8") as file:
                print(status, file=file)
    return status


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
