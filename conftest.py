"""Doctests are collected by importing every module. These have none, and import torch, which is optional."""

NEED_TORCH = ("sequences", "recurrent", "recurrent_cloning", "cql", "iql")

collect_ignore = [f"agents/bench/rivals/{module}.py" for module in NEED_TORCH]
