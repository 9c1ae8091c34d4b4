"""A patient as a request describes them."""

from collections.abc import Mapping, Sequence
from typing import Any

Features = Mapping[str, Any]
MAX_HISTORY = 10_000
"""The most entries that one request's history may have."""


class Profile(dict[str, Any]):
    """A patient's features, with the fields that a model with [history] takes beside them."""

    def __init__(
        self,
        features: Features,
        history: Sequence[Features] | None = None,
        horizon: float | None = None,
        as_of: Any = None,
    ) -> None:
        super().__init__(features)
        self.history, self.horizon, self.as_of = history, horizon, as_of

    def given(self) -> dict[str, Any]:
        """Those of the further fields that are set, as a request holds them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def but(self, **fields: Any) -> "Profile":
        """A copy, with other values of some of the further fields."""
        return Profile(self, **vars(self) | fields)
