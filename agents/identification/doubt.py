"""A reason, as far as data can show one, not to take a result at its word."""

from enum import IntEnum
from typing import NamedTuple


class Severity(IntEnum):
    """What a doubt does to the verdict. Any but a note is a caveat of the estimate."""

    NOTE = 0
    #: It leaves the verdict, and is still the first thing to know.
    PRESSING = 1
    #: It can only make the policy look better than it is, so a loss stands.
    BARS_GAIN = 2
    BARS_VERDICT = 3


class Doubt(NamedTuple):
    name: str
    text: str
    severity: Severity = Severity.BARS_VERDICT
