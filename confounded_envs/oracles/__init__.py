"""Exact values and the policies that reach them."""
