"""The one encoding of a state, for logs and histories alike."""
