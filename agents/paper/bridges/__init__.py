"""Solvers of ``E[h(X) - Y | instruments] = 0``. See "Bridges" in docs/learners.md."""
