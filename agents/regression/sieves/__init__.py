"""Dense bases and their held-out choice, for the bridges and projections. See "Bridges" in docs/learners.md."""
