"""Gymnasium wrappers: confound any task, or show a task's info to a policy that reads observations alone."""
