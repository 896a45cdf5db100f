"""What the estimators that scikit-learn lacks can do beyond its conventions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import validate_data

from fastprox.estimators.base import LinearModel, parameters
from fastprox.fitting.datasets import Dataset
from fastprox.fitting.encoding import Encoding, as_names, find_factors
from fastprox.fitting.frames import is_frame
from fastprox.fitting.tables import is_dask


@parameters
class OwnModel(LinearModel):
    """A `LinearModel` that takes factors. Its `fit` loads the design that `_encode` returns."""

    categorical: Any = None

    @property
    def _encoding(self) -> Encoding | None:
        if not getattr(self, "categories_", None):
            return None
        return Encoding(self._columns or list(range(self.n_features_in_)), self.categories_)

    def _encode(self, X: Any) -> Any:
        encoding = find_factors(X, self.categorical)
        self.categories_: dict[Any, NDArray[Any]] = encoding.categories if encoding else {}
        return encoding and encoding.design(X)

    def _record_features(self, X: Any, data: Dataset) -> None:
        super()._record_features(X, data)
        self.n_features_in_ -= sum(len(levels) - 1 for levels in self.categories_.values())
        self.__dict__.pop("coef_names_", None)
        if labels := self._coef_labels():
            self.coef_names_ = as_names(labels)

    def _coef_labels(self) -> list[Any] | None:
        return encoding.names() if (encoding := self._encoding) else super()._coef_labels()

    def _as_design(self, X: Any) -> Any:
        if not (encoding := self._encoding):
            return super()._as_design(X)
        if is_frame(X) or np.ndim(X) == 2:
            validate_data(self, X, skip_check_array=True, reset=False)
        return encoding.design(X)

    def _for_blocks(self, method: str, X: Any) -> Callable[..., Any]:
        if self._encoding:
            raise TypeError(
                "A model with factors predicts in memory: compute X, or call it on each partition"
            )
        return super()._for_blocks(method, X)


class OwnRegression(OwnModel):
    """An `OwnModel` that is a regressor. A classifier has a `decision_function` of its own."""

    def decision_function(self, X: Any, *, offset: ArrayLike | None = None) -> Any:
        """Return the linear predictor, ``offset + intercept_ + X coef_``."""
        if is_dask(X):
            return self._lazily("decision_function", X, offset=offset)
        return self._linear_predictor(X, offset)
