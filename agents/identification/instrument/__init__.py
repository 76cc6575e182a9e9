"""Identification by an instrument."""
