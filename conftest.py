"""Doctests are collected by importing every module. These have none, and import torch, which is optional."""

collect_ignore = [f"agents/bench/rivals/{module}.py" for module in ("sequences", "recurrent", "learners")]
