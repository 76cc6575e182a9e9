"""The sparse Bayesian regression behind the default. See "The regression" in docs/method.md."""
