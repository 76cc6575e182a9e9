"""The paper's estimators of a policy's value."""
