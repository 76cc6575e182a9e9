"""Values, intervals, effects and override tests of given policies.

See "Intervals and the verdict" in docs/method.md.
"""
