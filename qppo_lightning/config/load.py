"""Layer the defaults, `configs/`, a preset, a file and overrides into a `RunConfig`."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qppo_lightning.config import catalog, subclasses
from qppo_lightning.config.algorithms import RaceConfig
from qppo_lightning.config.environments import FILE_KEYS
from qppo_lightning.config.parse import expand, flatten, merge, nest, read_yaml
from qppo_lightning.config.passthrough import WANDB_TEXT_KEYS
from qppo_lightning.config.run import STORED_POLICY, RunConfig
from qppo_lightning.config.trust import Code, Trust, import_named, named_code, refuse_code_in
from qppo_lightning.config.typed import build, convert, keys_of
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.runs.migrations import FORMAT_VERSION, migrate_config
from qppo_lightning.runs.migrations.settings import earlier_values


def load_config(
    overrides: Mapping[str, Any], import_algo: bool = True, is_stored: bool = False
) -> RunConfig:
    """Resolve and validate a run's settings. Keys may be dotted or nested.

    Without `import_algo`, nothing is imported. A stored run can then be read, but not trained.
    A `config` file that a run wrote, or that `is_stored` in one, is not trusted to name code.
    """
    given, stored = nest(overrides), None
    if isinstance(kind := given.get("algo", {}).get("name"), type):
        given["algo"]["name"] = subclasses.name_of(kind)
    trust = Trust(flatten(given)) if import_algo else None
    given.pop("trust_code", None)
    _name_stored_policies(given)
    if path := convert(given.pop("config", None), str | None, "config"):
        file = Path(path).expanduser()
        values = nest(read_yaml(file))
        in_run = (file.parent / "policy.pt").exists()
        stored = file if is_stored or in_run or "format_version" in values else None
        given = merge(_from_file(file, values, given), given)
    # All that is plain to see is named at once. The resolved settings are checked again below.
    _check_code(stored, named_code(flatten(given)), trust)

    env = catalog.entry("env", _pop_name(given, "env", RunConfig.env_name))
    preset = convert(given.get("preset"), str | None, "preset")
    as_in_paper = preset and catalog.is_external(env.name)
    name = _pop_name(given, "algo", (not as_in_paper and env.get("algo")) or RunConfig.algo_name)
    if ":" not in name:
        kind, algo = None, catalog.entry("algo", name)
        algo_schema = algo.load("schema")
    elif import_algo:
        kind = kind if isinstance(kind, type) else import_named("algo", name)
        algo, algo_schema = subclasses.imported(name, kind, given["algo"])
    else:
        kind, (algo, algo_schema) = None, subclasses.stored(name, given["algo"])
    for key in given.keys() & env.get("short_keys").split():
        given.setdefault("env", {})[key] = given.pop(key)
    layers = [algo, env]
    if preset:
        layers.append(catalog.entry("preset", preset))

    alpha = convert(given.get("alpha"), float | None, "alpha")
    upper_tail = bool(alpha and alpha > 0.5 and not algo_schema.maximises_mean)
    tuned: dict[str, Any] = {}
    for layer in layers:
        tuned = merge(tuned, layer.settings(algo.name, env, upper_tail))
    # A bundled file may tune several algorithms at once; each takes the keys that it has.
    own = algo_schema.__dataclass_fields__.keys() - subclasses.redeclared(algo_schema)
    tuned["algo"] = {key: value for key, value in tuned.get("algo", {}).items() if key in own}

    if algo_schema.maximises_mean:
        tuned.pop("objective", None)
    values = merge(tuned, given)
    if algo_schema is RaceConfig:
        values["algo"] = _with_shared_keys(values["algo"])
    _type_wandb_text(values)
    sections = {
        "algo": build(algo_schema, values.pop("algo")),
        "env": build(env.load("schema"), values.pop("env", {})),
    }
    names = {"algo_name": name, "env_name": env.name}
    parent = algo.name if ":" in name else None
    config = build(RunConfig, values, **names, parent_name=parent, **sections)
    config.algo_class = kind
    if config.episodes and getattr(config.algo, "batch_episodes", 0) and "episodes" not in given:
        # A batch that grows for a rare tail must not leave fewer updates.
        grown = config.algo.episodes_per_batch(config.rarest_tail)
        config.episodes = config.episodes * grown // config.algo.batch_episodes
    config.assumed = [key for key in config.env.money_keys if key not in given.get("env", {})]
    _check_code(stored, named_code(flatten(config.to_dict())), trust)
    return config


def _check_code(stored: Path | None, code: list[Code], trust: Trust | None) -> None:
    """Refuse the modules of a `stored` config. With no `trust`, none is going to be imported."""
    if stored and any((stored.parent / name).exists() for name in ("checkpoints", "policy.pt")):
        refuse_code_in(stored.parent, code)
    if stored and trust:
        trust.require(stored, code)


def _name_stored_policies(values: dict[str, Any]) -> None:
    """`baselines={NAME: RUN}` as a list, like any other baselines."""
    if isinstance(runs := expand(values.get("baselines"), "baselines"), dict):
        values["baselines"] = stored_policies(flatten(runs))


def stored_policies(runs: Mapping[str, Any]) -> list[str]:
    return [
        f"{STORED_POLICY}{name}={Path(str(run)).expanduser().resolve()}"
        for name, run in runs.items()
    ]


def _with_shared_keys(algo: dict[str, Any]) -> dict[str, Any]:
    """A race's settings, with the keys of its entrants under `shared`."""
    own: dict[str, Any] = {key: algo.pop(key) for key in ("entrants", "shared") if key in algo}
    race = build(RaceConfig, {**own, "shared": merge(expand(own.get("shared", {}), "algo"), algo)})
    if all(":" not in name for name in race.learners):
        schemas = [catalog.entry("algo", name).load("schema") for name in race.learners]
        known = {key for schema in (RaceConfig, *schemas) for key in keys_of(schema)}
        for key in sorted({f"algo.{key}" for key in race.shared} - known):
            raise InputError(f"Unknown key {key}. {suggest(key, known)}")
    return dataclasses.asdict(race)


def dump_config(config: RunConfig) -> str:
    """YAML that `load_config` resolves to the same settings, in a new run folder."""
    values = {"format_version": FORMAT_VERSION, **config.to_dict(), "out": None}
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


class _Dumper(yaml.SafeDumper):
    """Lists on one line, and quotes on any text that our parser would read as another type."""

    def represent_data(self, data: Any) -> yaml.Node:
        if isinstance(data, list):
            return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)
        if isinstance(data, str) and (data == "None" or not data[:1].isalpha()):
            return self.represent_scalar("tag:yaml.org,2002:str", data, style="'")
        return super().represent_data(data)


def _from_file(path: Path, values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    is_stored = "format_version" in values
    _name_stored_policies(values)
    values = migrate_config(values, path)
    for group in ("algo", "env"):
        # Settings written for one algorithm or environment do not carry over to another.
        named, chosen = values.get(group, {}).get("name"), overrides.get(group, {}).get("name")
        moved = group == "algo" and str(named).rpartition(":")[2] == str(chosen).rpartition(":")[2]
        if named and chosen and named != chosen and not moved:
            del values[group]
    if is_stored:
        values = merge(_earlier_values(values), values)
    for key in FILE_KEYS:
        file = values.get("env", {}).get(key)
        if isinstance(file, list):
            values["env"][key] = [_beside(path, name) for name in file]
        elif isinstance(file, str):
            values["env"][key] = _beside(path, file)
    if isinstance(values.get("init"), str):
        values["init"] = _beside(path, values["init"])
    return values


def _beside(config: Path, name: Any) -> Any:
    """A data file's path, looked for beside the config first."""
    return str(config.parent / name) if name and (config.parent / str(name)).exists() else name


def _earlier_values(stored: dict[str, Any]) -> dict[str, Any]:
    """A setting that a stored config lacks keeps the value that it ran with, not a tuned one."""
    known = keys_of(RunConfig)
    for group in ("algo", "env"):
        section = stored.get(group, {})
        if isinstance(name := section.get("extends", section.get("name")), str):
            known += keys_of(catalog.entry(group, name).load("schema"))
    return nest(earlier_values(known))


def _pop_name(values: dict[str, Any], group: str, default: str) -> str:
    name = values.get(group, {}).pop("name", default)
    if not isinstance(name, str):
        raise InputError(f"{group} must be a name, not {name!r}. See `qppo list`.")
    return str(name)


def _type_wandb_text(values: dict[str, Any]) -> None:
    if isinstance(wandb := values.get("wandb"), dict):
        hints = {"tags": list[str] | None, **dict.fromkeys(WANDB_TEXT_KEYS, str | None)}
        typed = {k: convert(v, hints.get(k, str), f"wandb.{k}") for k, v in wandb.items()}
        values["wandb"] = {key: value for key, value in typed.items() if value is not None}
