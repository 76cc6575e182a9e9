"""The agents: the default, the paper's algorithms and the baselines. See docs/learners.md."""
