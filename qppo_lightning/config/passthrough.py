"""Checks on the `trainer.*` and `wandb.*` keys that need neither library."""

from typing import Any

from qppo_lightning.errors import InputError, suggest

_CHOICES = {
    "trainer.accelerator": ("auto", "cpu", "cuda", "gpu"),
    "trainer.strategy": ("auto", "ddp"),
    "trainer.precision": ("32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed"),
    "wandb.mode": ("online", "offline", "disabled"),
}
_TRAINER_FLAGS = ("enable_progress_bar", "deterministic", "benchmark", "detect_anomaly")
TRAINER_KEYS = (*("accelerator", "strategy", "precision", "devices", "num_nodes"), *_TRAINER_FLAGS)
WANDB_TEXT_KEYS = ("project", "entity", "name", "group", "job_type", "notes", "mode")
_REPLACED = {
    "max_epochs": "episodes",
    "max_steps": "episodes",
    "max_time": "episodes",
    "gradient_clip_val": "algo.max_grad_norm",
    "accumulate_grad_batches": "algo.minibatch_episodes",
    "default_root_dir": "out",
    "logger": "wandb.mode",
}


def check_trainer(values: dict[str, Any]) -> None:
    for key, value in values.items():
        if key in _REPLACED:
            raise InputError(f"trainer.{key} does not apply here. Set {_REPLACED[key]} instead.")
        _check_key("trainer", key, value, TRAINER_KEYS)
        if key in _TRAINER_FLAGS and not isinstance(value, bool):
            raise InputError(f"trainer.{key} must be true or false, not {value}.")
        listed = key == "devices" and (value in ("auto", -1) or isinstance(value, list))
        counted = isinstance(value, int) and value >= 1
        if key in ("devices", "num_nodes") and not (listed or counted):
            raise InputError(f"trainer.{key} must be a whole number of at least 1, not {value}.")


def check_wandb(values: dict[str, Any]) -> None:
    for key, value in values.items():
        _check_key("wandb", key, value, (*WANDB_TEXT_KEYS, "tags"))
    if set(str(values.get("project", ""))) & set("/\\#?%:"):
        raise InputError("wandb.project cannot hold any of / \\ # ? % :")


def _check_key(group: str, key: str, value: Any, known: tuple[str, ...]) -> None:
    name = f"{group}.{key}"
    if key not in known:
        raise InputError(f"Unknown key {name}. {suggest(name, (f'{group}.{k}' for k in known))}")
    if name in _CHOICES and str(value) not in _CHOICES[name]:
        raise InputError(f"{name} cannot be {value}. {suggest(str(value), _CHOICES[name])}")
