"""Command-line words and YAML files to nested dictionaries.

A value stays `Untyped` text until the setting that it fills is known, so that a name
like `007` or `no` reaches a text setting unchanged.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import ListConfig

from qppo_lightning.errors import InputError, suggest, warn
from qppo_lightning.io.frames import as_file, is_frame
from qppo_lightning.io.text import decode, read_bytes

_MAX_VALUES = 2_000_000  # YAML aliases can describe far more values than the file has bytes
GROUPS = ("algo", "env", "evaluation", "limit", "policy", "trainer", "wandb")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OF_A_TABLE = re.compile(r"^(?:env\.)?((?:items|calendar|in_stock|forecast|assets|target)\.)")


class Untyped(str):
    """Text that was written without quotes."""

    def is_null(self) -> bool:
        return self in ("", "~", "null", "Null", "NULL", "None")


def parse_words(words: Iterable[str]) -> dict[str, Any]:
    """`key=value` words as a flat dictionary."""
    values = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key.strip("-")):
            raise InputError(f"Expected key=value, not {word!r}. For example: alpha=0.1")
        if (key := key.lstrip("-")) in GROUPS and value.lstrip().startswith("{"):
            values.update(flatten({key: _parse(value, key)}))  # as a W&B agent passes a group
        else:
            values[key] = Untyped(value)
    return values


def join_settings(parts: Iterable[Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A function's positional dictionaries and `key=value` words, then its keywords, as one."""
    values: dict[str, Any] = {}
    for part in parts:
        if not isinstance(part, Mapping | str):
            raise InputError(
                "Settings are keywords, dictionaries or key=value words, "
                f"not {type(part).__name__}. For example: train(algo='ppo', env=make_env)"
            )
        values.update(parse_words([part]) if isinstance(part, str) else part)
    return {**values, **settings}


def read_yaml(path: Path) -> dict[str, Any]:
    """A YAML file of settings, in any usual encoding."""
    text, encoding = decode(read_bytes(path, limit_mb=16), path)
    if not encoding.startswith("utf"):
        warn(f"{path} is not Unicode and was read as {encoding}. Save it as UTF-8 to be sure.")
    content = _parse(text, str(path))
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold settings as `key: value` lines.")
    return content or {}


def expand(value: Any, key: str) -> Any:
    """A list or mapping that was typed as one word, such as `[64, 64]`; else the value."""
    if isinstance(value, Untyped) and value.lstrip().startswith(("[", "{")):
        return _parse(value, key)
    return value


def guess_types(value: Any, key: str) -> Any:
    """Numbers, flags and nulls for values whose type no setting declares."""
    value = expand(value, key)
    if isinstance(value, dict):
        return {name: guess_types(item, key) for name, item in value.items()}
    if isinstance(value, list):
        return [guess_types(item, key) for item in value]
    if not isinstance(value, Untyped):
        return value
    if _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    return None if value.is_null() else str(value)


def nest(values: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys as nested dictionaries. `algo=NAME` becomes `algo.name`, and so for `env`."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        if key in ("algo", "env") and not isinstance(value, Mapping):
            value = {"name": value}
        key = _OF_A_TABLE.sub(r"env.tables.\1", key)  # `env.items` itself is the file
        nested = merge(nested, _plain({key: value}))
    return nested


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The inverse of `nest`."""
    flat = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix[:-1] if prefix + key in ("algo.name", "env.name") else prefix + key] = value
    return flat


def merge(base: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Both dictionaries; the later one wins. OmegaConf's merge would forget what is `Untyped`."""
    merged = dict(base)
    for key, value in later.items():
        if isinstance(merged.get(key), dict):  # a group that was typed as one word
            value = expand(value, key)
        elif isinstance(value, dict) and key in merged:
            merged[key] = expand(merged[key], key)
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        nested: dict[str, Any] = {}
        for key, item in value.items():
            head, _, rest = str(key).partition(".")
            if is_frame(item):
                item = as_file(item, str(key).rpartition(".")[2])
            nested = merge(nested, {head: _plain({rest: item} if rest else item)})
        return nested
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # NumPy and torch values
        return value.tolist()
    return (
        [_plain(item) for item in value] if isinstance(value, list | tuple | ListConfig) else value
    )


def _parse(text: str, source: str) -> Any:
    remaining = _MAX_VALUES

    def convert(node: yaml.Node) -> Any:
        nonlocal remaining
        if (remaining := remaining - 1) < 0:
            raise InputError(f"{source} holds more than {_MAX_VALUES:,} values.")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else Untyped(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [convert(item) for item in node.value]
        mapping = {}
        for key, item in node.value:
            if str(key.value) in mapping:
                line = key.start_mark.line + 1
                raise InputError(f"{source}, line {line}: {key.value} is set twice. Keep one.")
            mapping[str(key.value)] = convert(item)
        inherited = mapping.pop("<<", {})
        return {**inherited, **mapping} if isinstance(inherited, dict) else mapping

    try:
        root = yaml.compose(re.sub(r"(?m)[ \t]+$", "", text), Loader=yaml.BaseLoader)
        return None if root is None else convert(root)
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{source} is not valid YAML: {cause}{_pasted_blank(text)}") from None


def _pasted_blank(text: str) -> str:
    """A hint at the one fault that looks like a correct file."""
    if found := re.search(r"(?m)(^ *|:)\xa0", text):
        line = text.count("\n", 0, found.start()) + 1
        return f" Line {line} has a no-break space, as pasted text may. Type a plain one."
    return ""


def check_keys(command: str, given: Iterable[str], *allowed: str) -> None:
    """Refuse keys that a command does not take. An allowed `group.*` admits the whole group."""
    for key in given:
        group, dot, _ = key.partition(".")
        if key not in allowed and not (dot and f"{group}.*" in allowed):
            raise InputError(f"`qppo {command}` does not take {key}. {suggest(key, allowed)}")
