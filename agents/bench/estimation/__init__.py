"""The benchmark of off-policy evaluation: estimators value frozen policies from a log. See docs/estimators.md."""
