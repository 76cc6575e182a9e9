"""A latent-state simulator that is learned from the log, and plans in it. Only `training/` needs JAX."""
