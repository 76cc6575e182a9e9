"""A trial in a few stages: a regression for each, on all that came before."""
