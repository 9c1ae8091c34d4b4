"""The one type of warning, for the engine and the product alike."""

from dataclasses import dataclass


@dataclass(unsafe_hash=True)
class ForestWarning(UserWarning):
    """A reason to treat data, a model or a prediction with caution.

    It is created where its cause is known. Python, the commands, the API and reports only show it.
    """

    code: str  # stable, for programs
    message: str
    subject: str | None = None  # the feature that it is about, if any

    def __reduce__(self) -> tuple[type["ForestWarning"], tuple[str, str, str | None]]:
        return type(self), (self.code, self.message, self.subject)

    def __str__(self) -> str:
        return self.message
