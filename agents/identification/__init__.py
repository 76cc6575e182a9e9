"""The five ways of identification, the scores that each hands over, and the tests of their assumptions."""
