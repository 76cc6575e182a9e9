"""Regressions on arrays, which know nothing of confounding."""
