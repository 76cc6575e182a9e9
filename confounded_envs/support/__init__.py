"""What both packages use: argument checks, arrays, archives and warnings."""

from confounded_envs.support.alerts import DataWarning, quietly, warn
from confounded_envs.support.archives import (
    PathLike,
    atomic_write,
    check_writable,
    read_archive,
    write_archive,
    write_text,
)
from confounded_envs.support.arguments import (
    check_choice,
    check_flag,
    check_int,
    check_range,
    counted,
    listing,
    require,
    suggest,
)
from confounded_envs.support.arrays import Array, cell_index, draw, one_hot, softmax
from confounded_envs.support.progress_display import long_job, progress

__all__ = [
    "Array",
    "DataWarning",
    "PathLike",
    "atomic_write",
    "cell_index",
    "check_choice",
    "check_flag",
    "check_int",
    "check_range",
    "check_writable",
    "counted",
    "draw",
    "listing",
    "long_job",
    "one_hot",
    "progress",
    "quietly",
    "read_archive",
    "require",
    "softmax",
    "suggest",
    "warn",
    "write_archive",
    "write_text",
]
