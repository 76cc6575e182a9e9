"""What all agents of a cell share: the log, the reference values and the measures of the problem."""
