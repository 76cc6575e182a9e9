"""Identification by randomised rows."""
