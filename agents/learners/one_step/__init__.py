"""One decision, learned from any way of identification."""
