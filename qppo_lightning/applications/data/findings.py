"""What is known about a product or an asset, on its way to that row of a sheet."""

from collections.abc import Iterable, Mapping
from typing import Self

from qppo_lightning.applications.data.labels import listing
from qppo_lightning.errors import warn

EVERY_ROW = ""


class Finding(str):
    """A warning, with a sentence for each row that it touches.

    It is `doubtful` if it shows that an input is probably wrong. Its rows are then held back.
    """

    rows: Mapping[str, str]
    doubtful: bool

    def __new__(
        cls, text: str, rows: Mapping[str, str] | None = None, doubtful: bool = False
    ) -> Self:
        finding = super().__new__(cls, text)
        finding.rows, finding.doubtful = {EVERY_ROW: text} if rows is None else rows, doubtful
        return finding


def about(names: Iterable[str], sentence: str, doubtful: bool = False) -> list[Finding]:
    """One finding on these names, which stand for `{}`. Without names there is none."""
    rows = {name: sentence.replace("{}", name) for name in names}
    return [Finding(sentence.replace("{}", listing(rows, 20)), rows, doubtful)] if rows else []


class Flags:
    """The findings on today's decision."""

    def __init__(self) -> None:
        self._sentences: dict[str, dict[str, None]] = {}
        self.doubtful: set[str] = set()

    def keep(self, finding: Finding) -> None:
        for name, sentence in finding.rows.items():
            self._sentences.setdefault(name, {})[sentence] = None
        if finding.doubtful:
            self.doubtful.update(finding.rows)

    def say(self, *findings: Finding) -> None:
        for finding in findings:
            self.keep(finding)
            warn(str(finding))

    def add(
        self, finding: str, details: dict[str, str], cause: str, doubtful: bool = False
    ) -> None:
        """Flag the names in `details`, and warn of them all at once."""
        if details:
            named = listing(f"{name} ({detail})" for name, detail in details.items())
            rows = {name: f"{finding} ({detail}). {cause}" for name, detail in details.items()}
            self.say(Finding(f"{finding}: {named}. {cause}", rows, doubtful))

    def by_name(self, rows: Iterable[str]) -> dict[str, list[str]]:
        """The sentences on each of a sheet's rows that has any, and on names without a row."""
        found = {name: list(own) for name, own in self._sentences.items() if name != EVERY_ROW}
        if general := self._sentences.get(EVERY_ROW):
            found.update({name: [*found.get(name, ()), *general] for name in rows})
        return found
