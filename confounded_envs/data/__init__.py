"""Batch data: the Dataset, its collection from an environment, and its way in from tables and out to other tools."""
