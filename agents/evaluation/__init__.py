"""What logged data alone say about a policy: its value, how sure that is, and the reasons to doubt it."""
