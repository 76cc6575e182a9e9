"""The one error that a caller may take for an answer."""


class NotApplicable(ValueError):
    """This log lacks what a model needs, such as a role or enough rows of an action. The message says what.

    The default then leaves that model out. Any other error is a fault, and stops the fit.
    """
