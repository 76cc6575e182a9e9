"""Values, intervals, effects and override tests of given policies."""
