"""Nested dictionaries to settings, with types validated by OmegaConf.

Its structured configs would expand `${...}` in users' text, turn `007` into 7 and refuse `1e5` as
a whole number, so only its validators of single values are used.
"""

import dataclasses
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from omegaconf import BooleanNode, FloatNode, IntegerNode, ValidationError

from qppo_lightning.config.fields import Section
from qppo_lightning.config.parse import Untyped, expand, guess_types
from qppo_lightning.errors import InputError, suggest

S = TypeVar("S", bound=Section)

_NODES: dict[type, tuple[Any, str]] = {
    bool: (BooleanNode, "true or false"),
    int: (IntegerNode, "a whole number"),
    float: (FloatNode, "a number"),
}


def build(schema: type[S], values: Mapping[str, Any], **ready: Any) -> S:
    """A section from untyped values. `ready` holds fields that are already built."""
    hints = typing.get_type_hints(schema)
    known = [
        field.name for field in dataclasses.fields(schema) if field.init and field.name not in ready
    ]
    for key, value in values.items():
        if key not in known:
            nested = [section for section in ready.values() if isinstance(section, Section)]
            raise _unknown_key(schema.prefix + key, value, [schema, *map(type, nested)])
    typed = {key: convert(value, hints[key], schema.prefix + key) for key, value in values.items()}
    return schema(**typed, **ready)


def keys_of(schema: type[Section]) -> list[str]:
    """Every dotted key of a section."""
    hints = typing.get_type_hints(schema)
    keys = []
    for field in dataclasses.fields(schema):
        hint = hints[field.name]
        if isinstance(hint, type) and issubclass(hint, Section) and field.metadata:
            keys += keys_of(hint)
        elif field.init and not field.name.endswith("_name"):
            keys.append(schema.prefix + field.name)
    return keys


def convert(value: Any, hint: Any, key: str) -> Any:
    """One value as the declared type."""
    is_null = value is None or (isinstance(value, Untyped) and value.is_null())
    if isinstance(hint, types.UnionType):
        first, second, *_ = typing.get_args(hint)
        listed = isinstance(value, list) or (isinstance(value, Untyped) and value.endswith("]"))
        chosen = second if listed and typing.get_origin(second) is list else first
        return None if is_null else convert(value, chosen, key)
    if hint is Any or (isinstance(value, Section) and type(value) is hint):
        return guess_types(value, key)
    if hint is str:
        if isinstance(value, type) and key == "policy.body":
            return value
        if is_null or isinstance(value, dict | list):
            raise InputError(f"{key} must be text, not {value!r}.")
        return str(value)
    value = expand(value, key)
    if typing.get_origin(hint) is list:
        if is_null:
            raise InputError(f"{key} must be a list, such as [] or [1, 2].")
        items = value if isinstance(value, list) else [value]
        return [convert(item, typing.get_args(hint)[0], key) for item in items]
    if hint in _NODES:
        return _scalar(value, hint, key)
    if not (is_null or isinstance(value, dict)):
        form = "limits=[{KEY: VALUE, ...}, ...]" if key == "limits" else f"{key}.KEY=VALUE"
        raise InputError(f"{key} is a group of settings. Write {form}.")
    members = {} if is_null else value
    if hint == dict[str, list[str]]:
        return text_lists(members, key)
    return guess_types(members, key) if typing.get_origin(hint) is dict else build(hint, members)


def text_lists(group: Mapping[str, Any], key: str) -> dict[str, list[str]]:
    """A group's values as lists of text, under dotted names. A column's name may hold a dot."""
    lists = {}
    for name, given in group.items():
        if isinstance(value := expand(given, key), Mapping):
            lists.update({f"{name}.{part}": own for part, own in text_lists(value, key).items()})
        elif value is not None:
            items = value if isinstance(value, list | tuple) else [value]
            lists[str(name)] = [str(item) for item in items]
    return lists


def amounts(value: Any, key: str, count: int, meaning: str) -> np.ndarray:
    """A list of `count` numbers of at least 0."""
    found = np.array(convert(value, list[float], key))
    if len(found) != count:
        raise InputError(f"{key} needs {count} numbers, not {len(found)}: {meaning}.")
    if not (np.isfinite(found) & (found >= 0)).all():
        raise InputError(f"{key} must hold finite numbers of at least 0.")
    return found


def _scalar(value: Any, hint: type, key: str) -> Any:
    node, wanted = _NODES[hint]
    number = guess_types(value, key)
    if hint is int and isinstance(number, float) and number.is_integer():
        number = int(number)  # 1e5
    try:
        return node(hint(), is_optional=False).validate_and_convert(number)
    except (ValidationError, OverflowError):
        raise InputError(f"{key} must be {wanted}, not {value!r}.") from None


def _unknown_key(key: str, value: Any, schemas: Iterable[type[Section]]) -> InputError:
    while isinstance(value, dict) and value:
        part, value = next(iter(value.items()))
        key += f".{part}"
    known = [name for schema in schemas for name in keys_of(schema)]
    misplaced = [name for name in known if name.endswith(f".{key}")]
    return InputError(f"Unknown key {key}. {suggest(misplaced[0] if misplaced else key, known)}")
