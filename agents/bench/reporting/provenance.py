"""Where a table's runs came from: which are stored or unfinished, their versions, and whether the logs agree."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from agents.bench.records import FAILED, STORED_MARK
from agents.reports.pages import Section, Table
from confounded_envs.support import counted


def with_marked_names(frame: pd.DataFrame) -> pd.DataFrame:
    """For display: an agent's name says whether its runs are stored."""
    names = {}
    for name, stored in frame.groupby("agent")["stored"]:
        if stored.all():
            names[name] = name.removesuffix(STORED_MARK) + STORED_MARK
        else:
            names[name] = f"{name} (partly stored)" if stored.any() else name
    return frame.assign(agent=frame["agent"].map(names))


def failures_in(frame: pd.DataFrame) -> str | None:
    """What to say if some of the user's runs failed."""
    own = frame[~frame["stored"]]
    failed = own[own["status"].isin(FAILED)]
    if failed.empty:
        return None
    first = failed.iloc[0]
    return f"{len(failed):,} of {counted(len(own), 'run')} failed. The first is {first['agent']}'s: {first['error']}"


def differing_logs(frame: pd.DataFrame) -> str | None:
    """What to say if some run's log is not the one that the stored agents of its cell had."""
    differing = frame[frame["same_log"].eq(False)]
    if differing.empty:
        return None
    return (
        f"The log of {len(differing)} of your runs differs from its stored fingerprint, in "
        f"{', '.join(differing['env'].unique())}. There the stored agents learned from other data, so the comparison "
        "is not paired. The column same_log marks those runs. Another version of NumPy or Gymnasium can do this. "
        "To compare on your own logs, run the other agents too, with --only."
    )


def alerts(frame: pd.DataFrame) -> list[str]:
    """Stored runs have their own versions as a matter of course, so only a mix among the user's is worth an alert."""
    found = [differing_logs(frame)]
    if missing := (frame["status"] == "missing").sum():
        found.append(f"{missing} of {len(frame)} runs have not finished: run the same benchmark again to resume.")
    own = frame[~frame["stored"]]
    if unpaired := own["paired"].eq(False).sum():
        found.append(
            f"{unpaired} of your {len(own)} runs have no stored runs beside them: their problems, seeds or rollouts "
            "are not the published ones. To compare there, run another agent too, with --only."
        )
    if mixed := {library: each for library, each in _versions(own["versions"]).items() if len(each) > 1}:
        found.append(f"These runs mix versions: {_listed(mixed)}. runs.csv gives each run's.")
    return [alert for alert in found if alert]


def stored_section(frame: pd.DataFrame) -> Section:
    stored = frame[frame["stored"]]
    groups = stored.groupby(["stored_in", "command"], sort=False)
    rows = [[suite, command, str(len(runs))] for (suite, command), runs in groups]
    notes = [f"They were not run here. They were made with {_listed(_versions(stored['versions']))}."]
    if checked := frame["same_log"].notna().sum():
        notes.append(f"{frame['same_log'].eq(True).sum()} of {checked} of your logs match their stored fingerprints.")
    return Section("Stored runs", tables=[Table(["suite", "command", "runs"], rows, left=2)], notes=notes)


def _versions(texts: Iterable[str]) -> dict[str, list[str]]:
    found = defaultdict(set)
    for text in set(texts):
        for library, version in json.loads(text).items():
            found[library].add(version)
    return {library: sorted(found[library]) for library in sorted(found)}


def _listed(versions: dict[str, list[str]]) -> str:
    return "; ".join(f"{library} {' and '.join(each)}" for library, each in versions.items())
