"""The benchmark: a grid of runs, executed in parallel, stored one by one, and reported."""
