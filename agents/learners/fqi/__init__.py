"""Fitted Q iteration on the current step, and on whole histories."""
