"""The suite's own estimators."""
