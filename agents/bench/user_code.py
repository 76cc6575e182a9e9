"""Which of a user's files a run depended on, so that an edit to any of them makes it stale.

A worker notes each module of the user's as it is loaded, however it was imported. The user's are those that lie outside
Python's own folders, and any package that the run names.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import re
import site
import sysconfig
from collections.abc import Callable
from importlib.machinery import ExtensionFileLoader, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any, TypeAlias

from confounded_envs.support import PathLike

OURS = ("agents", "confounded_envs")
#: By module: its file, and a digest of that.
Code: TypeAlias = dict[str, list[str]]


def file_digest(path: PathLike) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except OSError:
        return None


def texts_in(value: Any) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return [text for item in value for text in texts_in(item)]
    return [value] if isinstance(value, str) else []


def named_modules(run: dict[str, Any]) -> list[str]:
    """The user's modules that a run names as ``module:name``, anywhere in its agent or its environment."""
    texts = texts_in([run.get("env"), run.get("parameters"), run.get("spec")])
    modules = {found[1] for text in texts if (found := re.fullmatch(r"([\w.]+):[\w./-]+", text))}
    return sorted(module for module in modules if module.partition(".")[0] not in OURS)


def named_files(*values: Any) -> str | None:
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


class Files:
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


def watch_imports(named: list[str], report: Callable[[Code], None], loaded: Callable[[ModuleType], None]) -> None:
    """For a worker process only: report each module of the user's before it runs, and call ``loaded`` after any."""
    paths = sysconfig.get_paths()
    folders = [paths[name] for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    installed = tuple(folder + os.sep for folder in (*folders, *site.getsitepackages(), site.getusersitepackages()))
    tops = {module.partition(".")[0] for module in named}

    def watch(loader: Any) -> None:
        execute = loader.exec_module

        def exec_module(self: Any, module: ModuleType) -> None:
            top = module.__name__.partition(".")[0]
            own = top in tops or (top not in OURS and not self.path.startswith(installed))
            if own:
                report({module.__name__: [self.path, file_digest(self.path) or ""]})
            if own and loader is SourceFileLoader and not self.path.startswith(installed):
                # Cached bytecode can miss an edit that is made within a second and keeps the file's size.
                exec(self.source_to_code(self.get_data(self.path), self.path), vars(module))
            else:
                execute(self, module)
            loaded(module)

        loader.exec_module = exec_module

    watch(SourceFileLoader)
    watch(ExtensionFileLoader)
