"""Everything that takes gradients. Importing a module here imports JAX, so only a fit does."""
