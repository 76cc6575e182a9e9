"""Solvers of ``E[h(X) - Y | instruments] = 0``, and the features and the held-out selection that they share."""
