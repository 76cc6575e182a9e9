"""Identification up to a bound on confounding."""
