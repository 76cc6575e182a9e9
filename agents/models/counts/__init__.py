"""A hidden Markov model of a finite U, for logs whose observations take few values."""
