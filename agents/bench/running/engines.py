"""Where runs are done: on this machine, or on a Dask cluster. Each engine yields the records as they finish."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing

from agents.bench.records import Record, Run
from agents.bench.running.user_code import ModuleFiles
from agents.bench.running.workers import Workers
from confounded_envs.support import require

#: In a process of a Dask cluster: its workers, by session.
_sessions: dict[str, Workers] = {}


def on_this_machine(runs: list[Run], time_limit: float, count: int) -> Generator[Record, None, None]:
    """Threads suffice here: each only waits for a worker."""
    with ThreadPoolExecutor(count) as threads, closing(Workers(uuid.uuid4().hex, list(sys.path))) as workers:
        for future in as_completed([threads.submit(workers.perform, run, time_limit) for run in runs]):
            yield future.result()


def on_dask(runs: list[Run], time_limit: float, scheduler: str) -> Generator[Record, None, None]:
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}") from error
    session = uuid.uuid4().hex
    files = ModuleFiles()
    with client:
        futures = client.map(_perform, runs, time_limit=time_limit, session=session, paths=list(sys.path), pure=False)
        try:
            for _, record in distributed.as_completed(futures, with_results=True, loop=client.loop):
                if differing := files.changed(record.code):
                    raise ValueError(
                        f"a worker of the cluster has another copy of {', '.join(differing)} than this machine: give "
                        "it the same one. The runs that finished before are kept"
                    )
                yield record
        finally:
            client.cancel(futures)
            client.run(_close, session)


def _perform(run: Run, time_limit: float, session: str, paths: list[str]) -> Record:
    return _sessions.setdefault(session, Workers(session, paths)).perform(run, time_limit)


def _close(session: str) -> None:
    """A closed session stays known, so that a run that arrives late starts no worker."""
    _sessions.setdefault(session, Workers(session, [])).close()
