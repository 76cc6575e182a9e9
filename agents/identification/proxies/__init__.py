"""Identification by the proxies Z, W and O_0."""
