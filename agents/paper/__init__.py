"""The paper's algorithms, with their bridges and estimators, to be read beside it."""
