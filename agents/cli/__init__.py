"""The ``superrl`` command. Results go to standard output, and progress and warnings to standard error."""

from __future__ import annotations

import io
import sys
import warnings

import click
import gymnasium as gym

import confounded_envs
from agents.cli import benchmarks, environments, pilots, tables


class _Commands(click.Group):
    """Turns a user's mistake into one line and status 2."""

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):  # Redirected on Windows, its encoding lacks most characters.
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("default", confounded_envs.DataWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError, gym.error.Error) as error:
                reason = (
                    f"{error.strerror}: {error.filename}" if isinstance(error, OSError) and error.filename else error
                )
                click.echo(f"error: {reason}", err=True)
                ctx.exit(2)
            except MemoryError:
                click.echo("error: there is not enough memory for this input", err=True)
                ctx.exit(2)
            except KeyboardInterrupt:
                click.echo("interrupted", err=True)
                ctx.exit(130)


COMMANDS = [environments.envs, environments.collect, environments.evaluate, tables.fit, tables.predict]
COMMANDS += [pilots.value, pilots.plan, benchmarks.reproduce, benchmarks.bench, benchmarks.report]
SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110}


@click.group(cls=_Commands, commands=COMMANDS, context_settings=SETTINGS)
@click.version_option(confounded_envs.__version__, prog_name="superrl")
def main() -> None:
    """Learn when to override an expert who saw more than the log records."""
