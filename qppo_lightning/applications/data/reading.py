"""The reading of one command's tables: one question on all their doubts, and the answers kept."""

import contextlib
import contextvars
import json
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qppo_lightning.applications.data.findings import Finding, Flags
from qppo_lightning.errors import InputError, warn

_CURRENT = contextvars.ContextVar["Reading"]("reading")


@dataclass
class Reading:
    """A reader goes on with what it proposes, so that one question can ask about every table."""

    prefix: str
    """What keys begin with in this command: `env.` in training."""
    answers: dict[str, Any]
    """By table, as `Mapping` keeps them. They are plain JSON."""
    flags: Flags = field(default_factory=Flags)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """By file, a line for each column."""
    proposed: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_settled: bool = False
    """Whether the file that was opened last is one that a run keeps."""
    shown: dict[str, Any] = field(default_factory=dict)
    """What `qppo inspect` says of the mapping of the last table."""

    def question(self, obstacle: InputError | None = None) -> InputError:
        lines = []
        for source, doubts in self.doubts.items():
            lines += [f"{source}: it is ambiguous what these columns mean.", *doubts]
        if obstacle:
            lines.append(f"Beyond that, {obstacle}")
        words = (f"{self.prefix}{key}={_typed(own)}" for key, own in self.proposed.items())
        lines += ["Check this line, change what is wrong, and add it to the command:"]
        return InputError("\n".join([*lines, f"  {shlex.join(words)}"]))


@contextlib.contextmanager
def reading(prefix: str = "", answers: Iterable[dict[str, Any]] = ()) -> Iterator[Reading]:
    """Ask at the end, if anything is in doubt. Within another reading, this is that one."""
    if outer := _CURRENT.get(None):
        yield outer
        return
    merged: dict[str, Any] = {}
    for table, keys in (item for own in answers for item in own.items()):
        merged[table] = {**merged.get(table, {}), **keys}
    token = _CURRENT.set(own := Reading(prefix, merged))
    try:
        yield own
    except InputError as error:
        raise (own.question(error) if own.doubts else error) from None
    finally:
        _CURRENT.reset(token)
    if own.doubts:
        raise own.question()


def current() -> Reading:
    return _CURRENT.get()


def report(source: str, notes: Iterable[str]) -> None:
    """Warn of a reader's notes, and flag the rows that they touch."""
    own = _CURRENT.get(None) or Reading("", {})
    for note in notes:
        if note:
            warn(f"{Path(source).name}: {note}")
            own.notes.append(str(note))
        if isinstance(note, Finding):
            own.flags.keep(note)


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(str(error) if source in str(error) else f"{source}: {error}") from None


def _typed(value: Any, inside: bool = False) -> str:
    """A value as it is typed after a key."""
    if isinstance(value, dict):
        pairs = (f"{_typed(name, True)}: {_typed(own, True)}" for name, own in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(_typed(own, True) for own in value)}]"
    is_plain = re.fullmatch(r"\w[\w ./-]*", value) and value.lower() not in ("null", "none")
    return json.dumps(value, ensure_ascii=False) if inside and not is_plain else str(value)
