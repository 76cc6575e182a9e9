"""One decision: a sparse regression, by the way of identification."""
