"""The Dataset and its Schema, collection from an environment, and exports to other tools."""
