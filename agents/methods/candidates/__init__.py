"""Each module offers one family of candidates. ``default/contest.py`` lists them."""
