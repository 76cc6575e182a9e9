"""Analyses whose truth is known, with a switch for each feature. ``verdict_audit.py`` runs them."""
