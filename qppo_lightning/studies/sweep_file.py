"""A W&B sweep file as the list of runs that it describes.

W&B's own `sweeps` package would need NumPy below 2, and its draws do not repeat.
"""

import itertools
import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qppo_lightning.config.parse import guess_types, read_yaml
from qppo_lightning.errors import InputError, suggest

MAX_RUNS = 10_000
Point = dict[str, Any]


def read_sweep(path: Path) -> dict[str, Any]:
    sweep: dict[str, Any] = guess_types(read_yaml(path), str(path))
    if sweep.get("method") not in ("grid", "random", "bayes"):
        raise InputError(
            f"{path}: method must be grid, random or bayes, not {sweep.get('method')}."
        )
    if not (isinstance(sweep.get("parameters"), dict) and sweep["parameters"]):
        raise InputError(f"{path} has no parameters to sweep.")
    if not isinstance(sweep.get("command", []), list):
        raise InputError(f"{path}: command must be a list of words.")
    return sweep


def fixed_words(sweep: dict[str, Any]) -> list[str]:
    """The `key=value` words that the sweep's command gives to every run."""
    return [word for word in map(str, sweep.get("command", [])) if "=" in word and "${" not in word]


def agent_words(point: Point) -> list[str]:
    """The words into which a W&B agent expands `${args_no_hyphens}`."""
    return [f"{key}={value}" for key, value in point.items()]


def points(sweep: dict[str, Any], count: int | None = None) -> list[Point]:
    """A grid in order, or random draws that are the same every time, so a rerun can skip them."""
    if sweep["method"] == "bayes":
        raise InputError(
            "A Bayesian sweep needs W&B, whose service picks each run. Run `wandb login` and add "
            "online=true, or set method to grid or random."
        )
    parameters = dict(_flatten(sweep["parameters"]))
    count = count or sweep.get("run_cap")
    try:
        if sweep["method"] == "grid":
            axes = [_axis(name, spec) for name, spec in parameters.items()]
            rows: Iterator[Any] = itertools.product(*axes)
        elif count is None:
            raise InputError("A random sweep never ends. Set run_cap in the file, or count=N.")
        else:
            source = random.Random(0)
            rows = (
                [_draw(source, *item) for item in parameters.items()] for _ in itertools.count()
            )
        taken = list(itertools.islice(rows, min(count or MAX_RUNS + 1, MAX_RUNS + 1)))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"A sweep parameter is incomplete or mistyped: {error!r}.") from None
    if len(taken) > MAX_RUNS:
        raise InputError(f"The sweep has more than {MAX_RUNS:,} runs. Narrow it, or set count=N.")
    return [dict(zip(parameters, row, strict=True)) for row in taken]


def _flatten(parameters: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    for name, spec in parameters.items():
        if not isinstance(spec, dict):
            raise InputError(f"The sweep parameter {prefix}{name} needs `value:` or `values:`.")
        if "parameters" in spec:
            yield from _flatten(spec["parameters"], f"{prefix}{name}.")
        else:
            yield prefix + name, spec


def _distribution(spec: dict[str, Any]) -> str:
    whole = isinstance(spec.get("min"), int) and isinstance(spec.get("max"), int)
    return str(spec.get("distribution", "int_uniform" if whole else "uniform"))


def _axis(name: str, spec: dict[str, Any]) -> Any:
    if "value" in spec:
        return [spec["value"]]
    if isinstance(spec.get("values"), list) and spec["values"]:
        return spec["values"]
    if _distribution(spec) in ("int_uniform", "q_uniform"):
        step = spec.get("q", 1)
        count = min(math.floor((spec["max"] - spec["min"]) / step + 1e-9), MAX_RUNS)
        return [round(spec["min"] + i * step, 12) for i in range(count + 1)]
    raise InputError(f"In a grid, the parameter {name} needs `value:` or a list of `values:`.")


def _draw(source: random.Random, name: str, spec: dict[str, Any]) -> Any:
    if "value" in spec or "values" in spec:
        return source.choices(_axis(name, spec), spec.get("probabilities"))[0]
    normal = (spec.get("mu", 0), spec.get("sigma", 1))

    def between_logs() -> float:
        return math.exp(source.uniform(math.log(spec["min"]), math.log(spec["max"])))

    draws = {
        "int_uniform": lambda: source.randint(spec["min"], spec["max"]),
        "uniform": lambda: source.uniform(spec["min"], spec["max"]),
        "log_uniform": lambda: math.exp(source.uniform(spec["min"], spec["max"])),
        "log_uniform_values": between_logs,
        "inv_log_uniform": lambda: math.exp(-source.uniform(spec["min"], spec["max"])),
        "inv_log_uniform_values": between_logs,
        "normal": lambda: source.gauss(*normal),
        "log_normal": lambda: source.lognormvariate(*normal),
        "beta": lambda: source.betavariate(spec.get("a", 1), spec.get("b", 1)),
    }
    kind = _distribution(spec)
    if kind.removeprefix("q_") not in draws:
        raise InputError(f"{name} has the unknown distribution {kind}. {suggest(kind, draws)}")
    value, step = draws[kind.removeprefix("q_")](), spec.get("q", 1)
    return round(round(value / step) * step, 12) if kind.startswith("q_") else value
