"""A folder for each model of a log, with its fit, its plans and its scores."""
