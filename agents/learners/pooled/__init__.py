"""Many steps, pooled into one table."""
