"""What all estimators share: parameters, an all-or-nothing fit, and the linear predictor."""

import contextlib
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from fastprox.checks import as_flag, as_number, require_finite
from fastprox.estimators.loading import in_memory
from fastprox.estimators.summaries import summarize_model
from fastprox.estimators.translations import translating
from fastprox.families.base import Family, as_family
from fastprox.fitting.datasets import Dataset, output_shape
from fastprox.fitting.frames import is_frame
from fastprox.fitting.notices import warn
from fastprox.fitting.options import specify
from fastprox.fitting.prediction import check_offset, linear_predictor
from fastprox.fitting.problem import Fits, Specification
from fastprox.fitting.rounding import in_precision_of_data
from fastprox.fitting.solving import TIGHT_TOL, Stopping, check_convergence
from fastprox.fitting.summary import Summary
from fastprox.fitting.tables import as_design, column_names, is_dask, require_finite_design
from fastprox.naming import Class
from fastprox.penalties.base import Penalty
from fastprox.penalties.elastic import L1

_SHARED_OPTIONS = ("fit_intercept", "penalty_factor", "standardize", "positive", "bounds")


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field,))
def parameters(cls: Class) -> Class:
    """Write a constructor that stores a class's annotated fields, and its bases', as they come.

    The defaults stay as class attributes, and so serve a pickle from before a parameter was added.
    The class does not become a dataclass, which Dask would hash and copy by its fields alone.
    """
    declared: dict[str, tuple[str, Any, Any]] = {}
    for name, kind in inspect.get_annotations(cls).items():
        default = vars(cls)[name]
        declared[name] = name, kind, default
        setattr(cls, name, default.default if isinstance(default, dataclasses.Field) else default)
    cls._declared = declared  # type: ignore[attr-defined]
    fields: dict[str, Any] = {}
    for base in cls.__mro__:
        fields |= {k: v for k, v in vars(base).get("_declared", {}).items() if k not in fields}
    maker = dataclasses.make_dataclass(cls.__name__, fields.values(), kw_only=True)
    cls.__init__ = translating(maker.__init__)  # type: ignore[misc]
    return cls


@parameters
class LinearModel(BaseEstimator):
    """A model whose predictions are a function of ``offset + intercept_ + X coef_``.

    A subclass writes `fit` inside ``with self._all_or_nothing():``. There it gets a
    `Dataset` from `_load`, calls `_record_features`, and then `_fit_alpha`.
    """

    fit_intercept: bool = True
    penalty_factor: ArrayLike | None = None
    standardize: bool = False
    positive: bool = False
    bounds: Any = None
    tol: float = TIGHT_TOL
    max_iter: int = 1000

    _tol_power: ClassVar[float] = 1.0  # see `Stopping`
    _had_offset = False

    @property
    def _family(self) -> Family:
        raise NotImplementedError

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``penalty__weight`` or ``family__power`` replaces the frozen object."""
        for name in ("penalty", "family"):
            if keys := [key for key in params if key.startswith(f"{name}__")]:
                given = (self.get_params(deep=False) | params).get(name, False)
                frozen = as_family(given) if name == "family" and given else given
                frozen = L1() if name == "penalty" and given is None else frozen
                if not isinstance(frozen, Penalty | Family):
                    raise ValueError(f"Invalid parameter {keys[0]!r} for estimator {self}")
                changes = {key.partition("__")[2]: params.pop(key) for key in keys}
                params[name] = frozen.with_params(**changes)
        super().set_params(**params)
        return self

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_matrix:
        """`coef_` as a sparse matrix, with a row for each output."""
        return scipy.sparse.csr_matrix(self.coef_)

    def summary(self) -> Summary:
        """Return the named coefficients, as a table that prints and has a ``to_frame()``.

        After cross-validation it also shows the choices of the minimum and of the
        one-standard-error rule, whose figures are in its attribute ``fits``.
        """
        check_is_fitted(self)
        return summarize_model(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo every assignment to the estimator if the block fails or is interrupted."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _encode(self, X: Any) -> Any:
        """Return the design of a training X with factors, if the model takes any; else None."""
        return None

    def _load(self, loader: Callable[..., Any], X: Any, y: Any, **rows: Any) -> Any:
        """Return what `load_data` or `load_labels` does, and note factors and an offset."""
        loaded, offset = loader(X, y, design=self._encode(X), **rows), rows.get("offset")
        self._had_offset = offset is not None and bool(is_dask(offset) or np.asarray(offset).any())
        return loaded

    def _record_features(self, X: Any, data: Dataset) -> None:
        """Set `n_features_in_` and `feature_names_in_` from X as the user gave it."""
        self.__dict__.pop("feature_names_in_", None)
        if is_dask(X):
            if (names := column_names(X)) is not None:
                self.feature_names_in_ = names
        elif not (isinstance(X, np.ndarray) or scipy.sparse.issparse(X)):
            validate_data(self, X, skip_check_array=True)
        self.n_features_in_ = data.n_features
        self._columns = list(X.columns) if hasattr(X, "columns") else None

    def _coef_labels(self) -> list[Any] | None:
        """Return the label of each coefficient, if they have any."""
        return self._columns

    @property
    def _n_coefs(self) -> int:
        return len(self._coef_labels() or range(self.n_features_in_))

    def _specify(self, penalty: Penalty | None, **structure: Any) -> Specification:
        """Check a penalty, with `B`, `b` or `sparsity`, and the shared options."""
        options = {name: getattr(self, name) for name in _SHARED_OPTIONS}
        names = self._coef_labels()
        return specify(self._n_coefs, penalty, feature_names=names, **structure, **options)

    def _stopping(self) -> Stopping:
        return Stopping(self.tol, self.max_iter, self._tol_power, self._family._has_gap)

    def _warm_start(self, outputs: tuple[int, ...]) -> tuple[Any, Any] | None:
        """Return the last fit as a start, if that is wanted and it has the right shape."""
        if not as_flag("warm_start", getattr(self, "warm_start", False)):
            return None
        shape = (*outputs, self._n_coefs)
        coefs = np.array(getattr(self, "coef_", ()), np.float64)
        if np.atleast_2d(coefs).shape != (np.prod(outputs, dtype=int), shape[-1]):
            return None
        require_finite("coef_", coefs)
        intercepts = np.zeros(outputs)
        if self.fit_intercept:
            intercepts += np.squeeze(getattr(self, "intercept_", 0.0))
        return coefs.reshape(shape), intercepts if outputs else float(intercepts)

    def _fit_alpha(
        self, data: Dataset, specification: Specification, alpha: float, guess: Any = None
    ) -> None:
        """Fit one alpha, from a warm start or else a guess; warn if it fell short, and store it."""
        alphas = np.array([as_number("alpha", alpha, at_least=0, allow_inf=True)])
        start = self._warm_start(output_shape(data)) or guess
        fitter = data.fitter(specification)
        fits = self._stopping().solve(fitter, alphas, start)
        self._report(fits)
        self._store(data, in_precision_of_data(fits, data, specification, fitter, self.tol), 0)

    def _report(self, fits: Fits) -> None:
        check_convergence(fits)

    def _store(self, data: Dataset, fits: Fits, index: int) -> None:
        """Set the fitted attributes from one of the fits."""
        self.coef_: NDArray[Any] = fits.coefs[index].copy()
        self.intercept_: Any = fits.intercepts[index].copy()
        gap = fits.gaps[index]
        self.dual_gap_ = None if np.isnan(gap).all() else gap.copy()
        # A start that is already optimal still took the pass that showed it to be.
        self.n_iter_ = np.maximum(fits.n_iters[index], 1).tolist()

    def _as_design(self, X: Any) -> Any:
        """Convert an X to predict on, and check its names and width against the fit."""
        matrix = None if is_frame(X) else as_design(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        if matrix is None:
            return as_design(X)
        require_finite_design(matrix)
        return matrix

    def _linear_predictor(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Check X in memory against the fit, and return ``offset + intercept_ + X coef_``."""
        check_is_fitted(self)
        matrix = self._as_design(X)
        self._require_width(matrix.shape[1])
        coefs, (offset,) = np.asarray(self.coef_), in_memory(X, offset=offset)
        shifts = check_offset(offset, matrix.shape[0], len(np.atleast_2d(coefs)))
        eta = linear_predictor(matrix, coefs, self.intercept_, shifts)
        single = matrix.dtype == coefs.dtype == np.float32 and offset is None
        return eta.astype(np.float32) if single else eta

    def _require_width(self, width: float) -> None:
        expected = np.shape(self.coef_)[-1]
        if width != expected and not np.isnan(width):
            raise ValueError(
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{expected} features as input."
            )

    def _for_blocks(self, method: str, X: Any) -> Callable[..., Any]:
        """Check a Dask X against the fit, and return a method for its blocks."""
        check_is_fitted(self)
        self._require_width(len(X.columns) if hasattr(X, "columns") else X.shape[-1])
        # The copy keeps a later fit from changing predictions that are not yet computed.
        frozen = copy.copy(self)
        names, expected = column_names(X), frozen.__dict__.pop("feature_names_in_", None)
        if names is not None and expected is not None and (names != expected).any():
            raise ValueError("The feature names should match those that were passed during fit.")
        return functools.partial(_call_on_block, getattr(frozen, method))

    def _lazily(self, method: str, X: Any, **aligned: Any) -> Any:
        """Return a Dask array that calls a method on each block of X and its share of `aligned`."""
        from fastprox.fitting.blocks.beside import map_blocks

        return map_blocks(self._for_blocks(method, X), X, **aligned)

    def _expect_offset(self, offset: Any) -> None:
        if self._had_offset and offset is None:
            warn(
                "This model was fitted with an offset and is scored without one. Pass offset to "
                "score, or offset=0 if none is meant. In a search or a pipeline, turn on metadata "
                "routing and call set_score_request(offset=True)."
            )

    def _predictions_beside(self, method: str, X: Any, offset: Any, **companions: Any) -> list[Any]:
        """Return a method's results and then the companions, in memory and row for row."""
        self._expect_offset(offset)
        if not is_dask(X):
            return [getattr(self, method)(X, offset=offset), *in_memory(X, **companions)]
        from fastprox.fitting.blocks.beside import predictions_beside

        return predictions_beside(self._for_blocks(method, X), X, offset, companions)


def _call_on_block(method: Callable[..., Any], X: Any, **aligned: Any) -> Any:
    return method(as_design(X), **aligned)
