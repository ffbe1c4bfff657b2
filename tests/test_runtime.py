"""Which of our warnings reach a program that has filters of its own."""

import warnings

import pytest

from qppo_lightning.errors import QppoWarning, warn
from qppo_lightning.runs.process import quiet_libraries

BOTH = ["Gaps were filled.", "Prices are stale."]


@pytest.mark.parametrize(
    ("filters", "shown"),
    [
        ([], BOTH),
        ([("ignore",)], BOTH),
        ([("ignore", "", QppoWarning)], []),
        ([("ignore", "gaps")], BOTH[1:]),
        ([("ignore", "Gaps", QppoWarning)], BOTH[1:]),
        ([("ignore", "Gaps", DeprecationWarning)], BOTH),
        ([("ignore", "Gaps"), ("always",)], BOTH),
    ],
)
def test_only_a_filter_on_their_class_or_message_hides_our_warnings(filters, shown):
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        for arguments in filters:
            warnings.filterwarnings(*arguments)
        with quiet_libraries(), quiet_libraries():  # as a run does
            for message in BOTH:
                warn(message)
    assert [str(warning.message) for warning in caught] == shown
