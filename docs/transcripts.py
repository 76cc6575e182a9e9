"""Runs a page of the manual as its reader would. The tests and ``draw_images.py`` both use this."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

DOCS = Path(__file__).parent


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page: Path) -> Iterator[tuple[str, list[str]]]:
    """Each command of the ``console`` blocks, and the lines of output shown beneath it."""
    for block in blocks(page, "console"):
        for entry in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, *shown = entry.splitlines()
            yield command, [line for line in shown if line.strip() not in ("", "...")]


def run(command: str, folder: Path) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    finished = subprocess.run(
        command, shell=True, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    if finished.returncode:
        raise RuntimeError(f"{command} failed:\n{finished.stderr}")
    return finished.stdout


def follow(page: Path, folder: Path) -> list[tuple[list[str], str]]:
    """Write the blocks that open with a file's name, give the commands, and then run the other Python as one script.

    Returns the lines shown and the real output, for each command.
    """
    shutil.copytree(DOCS.parent / "examples", folder / "examples")
    script = ""
    for language in ("python", "toml"):
        for block in blocks(page, language):
            if name := re.match(r"# (\w+\.(py|toml))\n", block):
                (folder / name[1]).write_text(block, encoding="utf-8")
            elif language == "python":
                script += block
    outputs = [(shown, run(command, folder)) for command, shown in commands(page)]
    if "clinic.csv" in script and not (folder / "clinic.csv").exists():
        run("python examples/clinic_table.py", folder)
    (folder / "page.py").write_text(script, encoding="utf-8")
    run("python page.py", folder)
    return outputs
