"""The paper's algorithms: fitted Q iteration on the current step, and on whole histories."""
