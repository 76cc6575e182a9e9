"""What a user asks of a learned policy: its value, the reasons to doubt it, and pages that say so."""
