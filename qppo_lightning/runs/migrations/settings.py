"""Stored settings: the keys that have come and gone, and the names that they gave sweeps."""

from pathlib import Path
from typing import Any

Content = dict[str, Any]

_BEFORE_IT_CAME: Content = {
    # For each key that a stored config may lack, the value under which its run behaved.
    "algo.bootstrap": True,
    "algo.bound_penalty": 0.0,
    "algo.final_gae_lambda": None,
    "algo.final_smoothing": None,
    "algo.gamma": 1.0,
    "algo.last_lengths": 5,
    "algo.log_barrier": 0.0,
    "algo.min_batches": None,
    "algo.mirror_market": False,
    "algo.scaler_power": 0.0,
    "algo.soften_actions": False,
    "algo.std_power": 1.0,
    "algo.target_kl": None,
    "env.action_masks": False,
    "env.adjust_splits": False,
    "env.charge_on_sale": False,
    "env.forecast": "smoothing",
    "env.observe_history": True,
    "env.turnover_penalty": 0.0,
    "env.version": 0,
    "env.workers": 1,
    **dict.fromkeys(
        f"env.{key}"
        for key in (
            *("assets", "dated_by", "empty_cells", "fill_rate", "ignore", "keys", "last_date"),
            *(
                "periods_in",
                "quantity",
                "shelf_life",
                "tables",
                "target",
                "values",
                "waste_cost",
                "where",
            ),
        )
    ),
    "evaluation.deliver": "last",
    "evaluation.step_share": None,
    "limit.measure": "quantile",
    "limit.of": "return",
    **dict.fromkeys(("limit.alpha", "limit.ceiling", "limit.floor")),
    **dict.fromkeys(("base_rule", "init", "max_steps")),
    "baselines": [],
    "limits": [],
    "patience": 20,
}
_RETIRED = {
    "algo": (
        *("auto_group_size", "batch_quantile", "mean_start", "min_tail_batches"),
        *("min_trace_share", "quantile_floor", "tail_counts_draws", "tail_std_power"),
    ),
    "env": ("guess", "infer_from_values"),
}


def earlier_values(known: list[str]) -> Content:
    """What a stored config means where it lacks one of these dotted keys."""
    return {key: value for key, value in _BEFORE_IT_CAME.items() if key in known}


def upgrade(values: Content, version: int, folder: Path) -> Content:
    env, limit = values.get("env"), values.get("limit")
    if version < 4 and isinstance(env, dict):
        bounded = isinstance(limit, dict) and (limit.get("of"), limit.get("measure"))
        if env.get("name") == "replenishment" and bounded == ("fill_rate", "mean"):
            values["limit"]["of"] = "window_fill_rate"  # the mean over windows, not over units
        if str(env.get("sheet")) in ("None", "null") and isinstance(env.get("file"), str):
            env["sheet"] = _longest_sheet(folder / env["file"])
    return without_retired(values)


def without_retired(values: Content) -> Content:
    """Nested settings without the keys that are gone. A user's subclass may still declare one."""
    values.pop("compile", None)
    algo = values.get("algo")
    if isinstance(algo, dict) and "mean_start" in algo:  # the mean's phase had these keys to itself
        algo["log_barrier"], algo["std_power"] = 0.0, algo.get("tail_std_power", 1.0)
        algo["min_batches"] = algo.get("min_tail_batches")
    for group, keys in _RETIRED.items():
        if isinstance(section := values.get(group), dict):
            values[group] = {key: own for key, own in section.items() if key not in keys}
    return values


def as_named(settings: Content) -> Content:
    """The flat settings that name a sweep's folder and a W&B group, so that those names last."""
    named = dict(item for item in settings.items() if item not in _BEFORE_IT_CAME.items())
    if "algo.min_tail_episodes" in named:
        named["algo.tail_counts_draws"] = True
    if "env.holdout" in named:
        named.update({"env.infer_from_values": True, "env.guess": False})
    return named


def _longest_sheet(file: Path) -> str | None:
    """The sheet that was read when none was named."""
    if not (file.is_file() and file.suffix.lower().startswith(".xls")):
        return None
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_path(file)
    return max(book.sheet_names, key=lambda name: book.get_sheet_by_name(name).height)
