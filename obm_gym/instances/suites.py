"""Named lists of generated instances, so that two papers can report on the same graphs.

A released suite never changes. A better one gets a new name.
"""

from __future__ import annotations

from obm_gym.errors import one_of

_SMALL = {
    "cycle-10": "cycle:n=10",
}
SUITES = {"small-v1": _SMALL}


def suite(name: str = "standard-v1") -> dict[str, str]:
    """The specs of a suite, by each instance's short name."""
    return dict(SUITES[one_of("suite", name, SUITES)])
