"""What the engine raises."""


class ForestError(ValueError):
    """The data, a parameter or a stored forest is not usable, or a question has no answer."""
