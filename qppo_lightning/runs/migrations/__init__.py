"""Brings what an earlier release stored into today's form, as it is opened. No file is rewritten.

Nothing else knows a format. All readers call this, so it imports nothing but `errors`.
"""

from pathlib import Path

from qppo_lightning.errors import InputError
from qppo_lightning.runs.migrations import checkpoints, results, settings
from qppo_lightning.runs.migrations.settings import Content

FORMAT_VERSION = 10


def migrate_config(values: Content, source: Path) -> Content:
    """Nested settings. A file without a `format_version` is a user's own, and stays as it is."""
    if "format_version" not in values:
        return values
    version = _version(values, source)
    del values["format_version"]
    return settings.upgrade(values, version, source.parent)


def migrate_json(content: Content, source: Path) -> Content:
    _version(content, source)
    return results.upgrade(content) if "sampled" in content else content


def migrate_tensors(content: Content, source: Path) -> Content:
    """A policy file, or a checkpoint of a run or of a user's own Trainer."""
    _version(content, source)
    if "state_dict" in content:
        return checkpoints.upgrade(content)
    return checkpoints.upgrade_policy(content, source) if "action_space" in content else content


def _version(content: Content, source: Path) -> int:
    version = str(content.get("format_version", FORMAT_VERSION))
    if not (version.isdecimal() and 1 <= int(version) <= FORMAT_VERSION):
        raise InputError(
            f"{source} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade qppo-lightning to open a newer file."
        )
    return int(version)
