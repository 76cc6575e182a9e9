"""The order of the folders, as docs/architecture.md gives it."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT

ORDER = [
    "core",
    "regression",
    "encoding",
    "identification",
    "models",
    "paper/bridges",
    "paper/estimators",
    "evaluation",
    "agent",
    "paper/learners",
    "baselines",
    "default",
    "migrations",
    "reports",
    "pilots",
    "bench",
    "cli",
]


def imports(folder):
    """The file, the full name imported and whether it is at the top level, for each import beneath a folder."""
    for path in (ROOT / folder).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.name, (prefix + alias.name).split("."), node in tree.body


def test_each_folder_uses_only_those_before_it():
    for place, folder in enumerate(ORDER):
        later = tuple(f"agents/{each}/" for each in ORDER[place + 1 :])
        imported = [(file, "/".join(name)) for file, name, _ in imports(f"agents/{folder}")]
        assert imported
        assert [(file, name) for file, name in imported if name.startswith(later)] == []


def test_agents_imports_nothing_private_and_hides_no_import():
    for file, name, at_top in imports("agents"):
        assert at_top, (file, name)
        if name[0] in ("agents", "confounded_envs"):
            assert not any(part.startswith("_") for part in name), (file, name)


def test_confounded_envs_never_imports_agents():
    packages = {name[0] for _, name, _ in imports("confounded_envs")}
    assert "numpy" in packages
    assert "agents" not in packages


def test_support_uses_nothing_else_of_ours():
    folders = {name[1] for _, name, _ in imports("confounded_envs/support") if name[0] == "confounded_envs"}
    assert folders == {"support"}


def test_no_modules_import_each_other():
    """Imports inside functions count too."""
    modules = {}
    for package in ("confounded_envs", "agents"):
        for path in (ROOT / package).rglob("[!_]*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            modules[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert set(TopologicalSorter(modules).static_order()) >= set(modules)
