"""The engine's exceptions."""


class ForestError(ValueError):
    """The data, a parameter or a stored forest is not usable, or a question has no answer."""


class NotAValueError(ForestError, TypeError):
    """A cell holds a list, or another object that cannot be a feature's value."""


class GuideError(ForestError):
    """The guide cannot be fitted to these data."""

    def __str__(self) -> str:
        return f"The guide cannot be fitted: {self.args[0]}."
