"""Rivals to the default, from fixed rules to offline RL."""
