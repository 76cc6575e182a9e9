"""Several steps, with U drawn afresh: a fitted q, through predicted next states."""
