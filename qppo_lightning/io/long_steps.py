"""A line on standard error now and then, while a step takes long. Imports no torch.

rich's progress displays redraw a terminal, and would leave a job's log silent until the end.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_SECONDS_TO_FIRST_LINE, _SECONDS_BETWEEN_LINES = 3.0, 10.0
_open_steps: list[object] = []


@contextlib.contextmanager
def long_step(title: str, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """While the step lasts, print its title with the last text that was reported.

    A step within it speaks in its place. The lines grow rarer as the step goes on.
    """
    detail, over, started = [""], threading.Event(), time.monotonic()

    def report(text: str) -> None:
        detail[0] = f": {text}"

    def keep_telling() -> None:
        pause = _SECONDS_TO_FIRST_LINE
        while shown and not over.wait(pause):
            seconds = time.monotonic() - started
            if _open_steps[-1] is over:
                sys.stderr.write(f"{title}, {seconds:.0f} s so far{detail[0]}\n")
                pause = max(_SECONDS_BETWEEN_LINES, seconds / 20)

    teller = threading.Thread(target=keep_telling, daemon=True)
    _open_steps.append(over)
    teller.start()
    try:
        yield report
    finally:
        over.set()
        teller.join()
        _open_steps.remove(over)
