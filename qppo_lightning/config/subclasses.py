"""`algo=module:Class`: a user's algorithm, and the built-in one whose defaults it takes."""

import dataclasses
import inspect
from typing import Any

from qppo_lightning.config import catalog
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.fields import class_name
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError

_BASE = "qppo_lightning.algorithms.base:Algorithm"


def name_of(kind: type) -> str:
    """A built-in algorithm's name, or else `module:Class`."""
    return _built_in("class").get(class_name(kind), class_name(kind))


def imported(name: str, kind: Any, settings: dict[str, Any]) -> tuple[catalog.Entry, Any]:
    """The parent and the schema of a class. It takes what `stored` reads out of the `settings`."""
    if not (isinstance(kind, type) and _BASE in map(class_name, kind.__mro__)):
        raise InputError(f"algo={name} must be a subclass of an algorithm, such as qppo.QPPOGAE.")
    if inspect.isabstract(kind):
        raise InputError(f"algo={name} must define {' and '.join(kind.__abstractmethods__)}.")  # type: ignore[attr-defined]
    schema = kind.config_class  # type: ignore[attr-defined]
    if not (issubclass(schema, AlgorithmConfig) and "__dataclass_fields__" in vars(schema)):
        raise InputError(
            f"The config_class of algo={name} must be a @dataclass that extends its parent's."
        )
    for key in ("extends", "maximises_mean"):
        settings.pop(key, None)
    parent = _nearest(kind, "class") or _nearest(schema, "schema")
    return catalog.entry(
        "algo", parent or ("reinforce" if schema.maximises_mean else "qpo")
    ), schema


def stored(name: str, settings: dict[str, Any]) -> tuple[catalog.Entry, Any]:
    """The parent that stored settings name, and a schema that admits all of them."""
    if "extends" not in settings:
        raise InputError(f"The stored settings of algo={name} do not say what it extends.")
    parent = catalog.entry("algo", convert(settings.pop("extends"), str, "algo.extends"))
    base = parent.load("schema")
    mean = convert(settings.pop("maximises_mean", base.maximises_mean), bool, "algo.maximises_mean")
    added = [(key, Any, None) for key in settings if key not in base.__dataclass_fields__]
    facts = {"maximises_mean": mean, "keeps_limits": True}
    schema = dataclasses.make_dataclass(
        "Stored", added, bases=(base,), namespace=facts, kw_only=True
    )
    return parent, schema


def redeclared(schema: type) -> set[str]:
    """The settings to which a user's schema gives defaults, which go before any tuned ones."""
    own = [kind for kind in schema.__mro__ if not kind.__module__.startswith("qppo_lightning.")]
    return {key for kind in own for key in inspect.get_annotations(kind)}


def _built_in(key: str) -> dict[str, str]:
    """Of several names for one class, the first."""
    return {catalog.entry("algo", name).get(key): name for name in catalog.names("algo")[::-1]}


def _nearest(kind: type, key: str) -> str | None:
    known = _built_in(key)
    return next((known[name] for name in map(class_name, kind.__mro__) if name in known), None)
