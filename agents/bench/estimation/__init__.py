"""The benchmark of off-policy evaluation: entrants value frozen policies from a log. See docs/estimators.md."""
