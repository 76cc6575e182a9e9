"""Doctests are collected by importing every module, and these import torch, which is optional."""

from importlib.util import find_spec

NEED_TORCH = ("sequences", "recurrent", "recurrent_cloning", "cql", "iql")

collect_ignore = [] if find_spec("torch") else [f"agents/bench/rivals/{module}.py" for module in NEED_TORCH]
