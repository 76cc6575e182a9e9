"""What a command must not write over: its inputs, a pilot's draws, and the policy that drew them."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from agents.agent.base import Agent
from agents.core.drawn_files import LARGEST_PILOT, refuse_replacing_draws, text_of
from agents.core.record import PREFIX
from agents.loading import load
from confounded_envs.support import check_writable, warn
from confounded_envs.tables.write_file import SUFFIXES


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str], policy: str | None = None) -> None:
    """Fail before the work if an output cannot be written, or would replace what cannot be made again.

    ``policy`` is one more output, and the only one that may replace a saved policy.
    """
    taken = [Path(path).resolve() for path in inputs]
    for output in filter(None, [policy, *outputs]):
        check_writable(output)
        path = Path(output).resolve()
        is_linked = path.exists() and any(other.exists() and path.samefile(other) for other in taken)
        if is_linked or any(map(path.is_relative_to, taken)):
            raise ValueError(f"writing {output} would replace another of this command's files: choose another name")
        refuse_replacing_draws(output)
        if output != policy and _policy_in(path):
            raise ValueError(f"{output} holds a saved policy: choose another name")
        taken.append(path)


def keep_piloted_policy(out: str, successor: Agent, table: str) -> None:
    """A pilot can be read only with the policy that drew it. So if one lies nearby, keep a copy of that policy."""
    path = Path(out)
    earlier = _policy_in(path)
    if earlier is None or earlier.identity_ == successor.identity_:
        return
    folders = {path.resolve().parent, Path(table).resolve().parent, Path.cwd()}
    tables = (file for folder in folders for file in folder.glob("*") if file.suffix.lower() in SUFFIXES)
    drawn_by = re.compile(rf"{PREFIX}\d+_-?\d+_\w+?_{earlier.identity_}_".encode())
    for file in tables:
        is_searched = file.is_file() and os.access(file, os.R_OK) and file.stat().st_size <= LARGEST_PILOT
        if is_searched and drawn_by.search(text_of(file)):
            copy = shutil.copy2(path, path.with_stem(f"{path.stem}-{earlier.identity_}"))
            warn(f"the earlier {out} drew the pilot in {file.name}. It is kept as {copy}: read that pilot with it")
            return


def _policy_in(path: Path) -> Agent | None:
    if not path.is_file():
        return None
    try:
        return load(path)
    except ValueError:
        return None
