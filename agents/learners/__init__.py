"""The learners, and the baselines that ignore confounding."""
