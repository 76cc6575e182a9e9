"""From the records of policies to the figures, tables and plots of a report."""
