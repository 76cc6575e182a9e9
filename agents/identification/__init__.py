"""The ways of identifying what an action would have earned, and the checks of their strength."""
