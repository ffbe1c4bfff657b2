"""A setting is a dataclass field that carries its explanation and its allowed values."""

import copy
import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from omegaconf import OmegaConf

from qppo_lightning.errors import InputError, suggest

_LIMITS = {
    "above": (operator.gt, "above"),
    "least": (operator.ge, "at least"),
    "below": (operator.lt, "below"),
    "most": (operator.le, "at most"),
}


def setting(default: Any, doc: str, *, choices: tuple[str, ...] = (), **limits: float) -> Any:
    """Declare a setting. The limits (above, least, below, most) hold for each item of a list."""
    metadata = {"doc": doc, "choices": choices, "limits": limits}
    if isinstance(default, list | dict | Section):
        return dataclasses.field(default_factory=lambda: copy.deepcopy(default), metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def inherited(parent: type, key: str, default: Any) -> Any:
    """A parent's setting with another default."""
    metadata = parent.__dataclass_fields__[key].metadata  # type: ignore[attr-defined]
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass
class Section:
    """A group of settings that checks itself when it is made."""

    prefix: ClassVar[str] = ""

    def __new__(cls, *values: Any, **named: Any) -> Self:
        section = super().__new__(cls)
        keys = [field.name for field in dataclasses.fields(cls)]
        vars(section)["_passed"] = {*keys[: len(values)], *named}
        return section

    def given(self) -> dict[str, Any]:
        """The values that were passed or changed since. The others follow the environment."""
        values, passed = dataclasses.asdict(self), vars(self)["_passed"]
        return {
            field.name: values[field.name]
            for field in dataclasses.fields(self)
            if field.name in passed or getattr(self, field.name) != default_of(field)
        }

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if OmegaConf.is_config(given := getattr(self, field.name)):
                setattr(self, field.name, OmegaConf.to_container(given, resolve=True))
            for value in _items(getattr(self, field.name)):
                _check_value(self.prefix + field.name, value, field)
        self.check()

    def check(self) -> None:
        """Raise InputError if the settings contradict each other."""


def default_of(field: dataclasses.Field[Any]) -> Any:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def class_name(kind: type) -> str:
    """The `module:Class` under which settings record a class."""
    return f"{kind.__module__}:{kind.__qualname__}"


def _items(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _items(item)
    elif value is not None:
        yield value


def _check_value(key: str, value: Any, field: dataclasses.Field[Any]) -> None:
    choices = field.metadata.get("choices")
    if choices and value not in choices:
        raise InputError(f"{key} cannot be {value!r}. {suggest(str(value), choices)}")
    limits = field.metadata.get("limits", {})
    if isinstance(value, int | float):
        within = all(_LIMITS[name][0](value, limit) for name, limit in limits.items())
        if not (within and math.isfinite(value)):
            wanted = " and ".join(f"{_LIMITS[name][1]} {limit:,}" for name, limit in limits.items())
            raise InputError(f"{key} must be a finite number {wanted}".strip() + f", not {value}.")
