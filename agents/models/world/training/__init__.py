"""What only the processes of ``workers.py`` import: above all, everything that takes gradients with JAX."""
