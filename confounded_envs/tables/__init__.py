"""A user's file, in and out: bytes to cells, cells to columns, columns to a Dataset, and a table back to a file."""
