"""Rules that a person can read: small trees with the best total score."""
