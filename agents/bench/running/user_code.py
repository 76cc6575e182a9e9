"""Which of a user's files a run depended on, so that an edit to any of them makes it stale.

A worker notes each module of the user's as it is loaded, however it was imported. The user's are those that lie outside
Python's own folders, and any package that the run names.
"""

from __future__ import annotations

import hashlib
import importlib.util
import json
import os
import re
import site
import sys
import sysconfig
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

from agents.bench.records import Code, Run
from confounded_envs.support import PathLike

OURS = ("agents", "confounded_envs")
_PYTHONS = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
INSTALLED = tuple(folder + os.sep for folder in (*_PYTHONS, *site.getsitepackages(), site.getusersitepackages()))


def file_digest(path: PathLike) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except OSError:
        return None


def texts_in(value: object) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return [text for item in value for text in texts_in(item)]
    return [value] if isinstance(value, str) else []


def modules_in(*values: object) -> list[str]:
    """The user's modules that some arguments name as ``module:name``."""
    modules = {found[1] for text in texts_in(values) if (found := re.fullmatch(r"([\w.]+):[\w./-]+", text))}
    return sorted(module for module in modules if module.partition(".")[0] not in OURS)


def named_modules(run: Run) -> list[str]:
    return modules_in(run.env, run.parameters, run.spec)


def named_files(*values: object) -> str | None:
    """A digest of the files that some arguments name, such as a model's weights."""
    digests = [file_digest(text) for text in texts_in(values) if len(text) < 4096 and os.path.isfile(text)]
    return hashlib.sha256(str(digests).encode()).hexdigest()[:20] if digests else None


def locate(module: str) -> str | None:
    """The file that importing a module would now read. Nothing is imported."""
    top, *rest = module.split(".")
    try:
        spec = PathFinder.find_spec(top) or importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    for part in rest:
        folders = spec and spec.submodule_search_locations
        spec = PathFinder.find_spec(part, list(folders)) if folders else None
    return spec.origin if spec else None


class ModuleFiles:
    """This machine's copies of modules, each read once."""

    def __init__(self) -> None:
        importlib.invalidate_caches()
        self._digests: dict[tuple[str, str], str | None] = {}

    def changed(self, code: Code) -> list[str]:
        """The modules that are not as they were. One that is not on the path is looked for where it was."""
        for module, (path, _) in code.items():
            if (module, path) not in self._digests:
                self._digests[module, path] = file_digest(locate(module) or path)
        return [module for module, (path, digest) in code.items() if self._digests[module, path] != digest]


def drop_bytecode(modules: list[str]) -> None:
    """Of these modules' packages or folders. Python misses an edit that keeps a file's size and its time in seconds."""
    for module in modules:
        path = locate(module.partition(".")[0]) or locate(module)
        if path and not path.startswith(INSTALLED):
            for source in Path(path).parent.glob("**/*.py" if Path(path).stem == "__init__" else "*.py"):
                with suppress(OSError):  # There may be none, or it may be read-only.
                    os.unlink(importlib.util.cache_from_source(str(source)))


def note_imports(named: list[str], journal: Path) -> None:
    """For a worker only: note each file of the user's before it runs, so that a crash loses no note."""
    named_tops = {module.partition(".")[0] for module in named}
    our_folders = tuple(str(Path(__file__).parents[3] / package) + os.sep for package in OURS)
    seen: set[str] = set()

    def note(event: str, arguments: tuple[object, ...]) -> None:
        if event not in ("exec", "compile", "import"):
            return
        # A module that does not parse has only the event compile, and an extension module only the event import.
        path = getattr(arguments[0], "co_filename", None) if event == "exec" else arguments[1]
        if not isinstance(path, str) or path in seen:
            return
        seen.add(path)
        path = os.path.abspath(path)
        names = _names_of(path)
        is_named = any(name.partition(".")[0] in named_tops for name in names)
        if (is_named or not path.startswith(INSTALLED + our_folders)) and (content := file_digest(path)):
            name = next((name for name in names if locate(name) == path), path)
            with journal.open("a", encoding="utf-8") as file:
                file.write(json.dumps([name, [path, content]]) + "\n")

    journal.touch()
    sys.addaudithook(note)


def _names_of(path: str) -> list[str]:
    """The names by which a file might be imported."""
    folders = (os.path.join(os.path.abspath(folder), "") for folder in sys.path)
    inside = (path.removeprefix(folder) for folder in folders if path.startswith(folder))
    return [part.partition(".")[0].replace(os.sep, ".").removesuffix(".__init__") for part in inside]


def noted_code(journal: Path) -> Code:
    return dict(map(json.loads, journal.read_text(encoding="utf-8").splitlines()))
