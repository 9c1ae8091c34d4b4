"""scikit-learn's estimator protocol. That library is imported only where it is the caller."""

import inspect
import sys
from functools import cache
from typing import Any, Self

import numpy as np

from engine.errors import ForestError

_OF_RESULTS = ("censoring", "event", "cause", "upper", "entry")
_ROUTED = {"fit": ("categorical", "groups", "sample_weight", *_OF_RESULTS), "score": _OF_RESULTS}


class ScikitLearnProtocol:
    """The methods that `clone`, searches and pipelines require of a regressor."""

    _estimator_type = "regressor"  # for releases before 1.6

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **parameters: Any) -> Self:
        """Set constructor arguments by name. `fit` validates them."""
        if unknown := sorted(parameters.keys() - self.get_params().keys()):
            raise ForestError(f"{type(self).__name__} has no parameter {unknown[0]!r}.")
        vars(self).update(parameters)
        return self

    def get_metadata_routing(self) -> Any:
        """Request all metadata of `fit` and `score`, since dropping any changes the result."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if hasattr(self, "_metadata_request"):
            return self._metadata_request
        request = MetadataRequest(owner=type(self).__name__)
        for method, names in _ROUTED.items():
            for name in names:
                getattr(request, method).add_request(param=name, alias=True)
        request.score.add_request(param="sample_weight", alias=None)  # Pipelines pass None.
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Change what metadata routing passes to `fit`."""
        return self._request("fit", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Change what metadata routing passes to `score`."""
        return self._request("score", requests)

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
        self._metadata_request: Any = self.get_metadata_routing()  # `clone` copies this.
        for name, alias in requests.items():
            getattr(self._metadata_request, method).add_request(param=name, alias=alias)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True),
            regressor_tags=RegressorTags(poor_score=True),  # Its checks take the score for an R².
            input_tags=InputTags(allow_nan=True),
        )


def is_probe_by_mapie(X: Any, n_features: int) -> bool:
    """Whether X is the lone row of zeros with which MAPIE tests that a model is fitted.

    MAPIE ignores the answer, but takes a refusal, such as of an unknown level, to mean unfitted.
    """
    is_zeros = isinstance(X, np.ndarray) and X.dtype == float and not X.any()
    return is_zeros and X.shape == (1, n_features) and "mapie" in sys.modules


def not_fitted_error() -> ForestError:
    """The error for an unfitted model. If scikit-learn is loaded, it is a `NotFittedError` too."""
    exceptions = sys.modules.get("sklearn.exceptions")
    kind = _with_base(exceptions.NotFittedError) if exceptions else ForestError
    return kind("This model has not been fitted. Call fit first.")


@cache
def _with_base(base: type) -> type[ForestError]:
    members = {"__reduce__": lambda _: (not_fitted_error, ())}
    return type("NotFittedError", (ForestError, base), members)
