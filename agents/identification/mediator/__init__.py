"""Identification by a mediator."""
