"""News of a long rollout."""

from __future__ import annotations

import logging
import math
import sys
import time

from confounded_envs.support.alerts import FIRST_SECONDS, LATER_SECONDS, LOGGER


class Meter:
    """Says nothing of a short rollout. ``remark`` is added to the first line.

    It writes to standard error, unless the logger ``confounded_envs`` has been given a level, or is being listened to.
    """

    def __init__(self, episodes: int, remark: str | None = None, silent: bool = False) -> None:
        self.episodes = episodes
        self.started = time.monotonic()
        self.due = math.inf if silent else self.started + FIRST_SECONDS
        self.remark = remark

    def show(self, done: float) -> None:
        """``done`` counts the episodes that are under way in part."""
        if (now := time.monotonic()) < self.due:
            return
        self.due = now + LATER_SECONDS
        message = f"rolling out: {int(done):,} of {self.episodes:,} episodes"
        if done >= 1:
            seconds = (now - self.started) * (self.episodes - done) / done
            message += f", about {seconds:.0f} s left" if seconds < 100 else f", about {seconds / 60:.0f} min left"
        if self.remark:
            message = f"{message}. {self.remark}"
            self.remark = None
        if LOGGER.level or LOGGER.isEnabledFor(logging.INFO):
            LOGGER.info(message)
        else:
            print(message, file=sys.stderr, flush=True)
