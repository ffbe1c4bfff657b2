"""What the callbacks need to know of a whole run, which may train several modules in turn."""

from typing import Any, Protocol

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.algorithms.schedules import Progress


class Course(Protocol):
    @property
    def names(self) -> list[str]:
        """The entrants, if it is a race."""

    @property
    def label(self) -> str:
        """The entrant that trains now, if it is a race."""

    @property
    def progress(self) -> Progress: ...

    @property
    def fraction(self) -> float: ...

    def best_so_far(self) -> Algorithm | None: ...

    def state_dict(self) -> dict[str, Any]: ...
