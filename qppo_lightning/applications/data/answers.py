"""What a user has said about a table, kept for later files of its form."""

from collections.abc import Collection, Iterable
from typing import Any

from qppo_lightning.applications.data.parsing.keys import plain
from qppo_lightning.config.environments import Keys

_NOT_KEPT = ("separator", "encoding", "sheet")  # they apply before any header is seen


class Answers:
    """One table's part of `answers.json`, which is changed in place.

    A key has its `values`, and the headers that it `needs`. `seen.HEADER` lists the values that a
    column had when it was settled, or none if they were many.
    """

    def __init__(self, kept: dict[str, Any]) -> None:
        self.kept = kept

    def with_earlier(self, typed: Keys, headers: list[tuple[str, ...]]) -> Keys:
        """The `typed` keys, which are kept too, and the earlier ones that fit these header rows."""
        present = {plain(cell) for row in headers for cell in row if cell}
        keys: Keys = {}
        for key in [own for own in self.kept if not own.startswith("seen.")]:
            # A key takes its columns from any earlier one, but `where` goes with every role.
            rivals = (k for k in typed if "ignore" in (k, key) or "where." not in k + key)
            taken = {name for other in rivals for name in _named(other, typed[other])} & present
            values, needs = self.kept[key]["values"], self.kept[key]["needs"]
            if key == "ignore":
                keys[key] = [name for name in values if plain(name) not in taken]
            elif taken.intersection(_named(key, values)):
                del self.kept[key]
            elif present.issuperset(needs):
                keys[key] = values
        ignored = distinct([*keys.get("ignore", ()), *typed.get("ignore", ())])
        keys = {**keys, **typed, "ignore": ignored}
        whole = max(headers, key=lambda row: sum(map(bool, row)), default=())
        for key in {*typed, *self.kept.keys() & {"ignore"}}.difference(_NOT_KEPT):
            # A way of writing dates or numbers names no column, and needs the whole header.
            needs = present.intersection(_named(key, keys[key])) or map(plain, filter(None, whole))
            self.kept[key] = {
                "values": keys[key],
                "needs": [] if key == "ignore" else sorted(needs),
            }
        return keys

    def seen(self, header: str) -> list[str] | None:
        return self.kept.get(f"seen.{plain(header)}")

    def remember(self, header: str, values: list[str]) -> None:
        self.kept[f"seen.{plain(header)}"] = distinct([*(self.seen(header) or ()), *values])


def distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _named(key: str, values: Collection[str]) -> list[str]:
    """The columns that a key names, if it names any."""
    is_where = key.startswith("where.")
    return [plain(name) for name in ([key.removeprefix("where.")] if is_where else values)]
