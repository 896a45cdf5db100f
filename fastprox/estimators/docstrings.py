"""Parts of docstrings that several estimators have in common."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PARTS = {
    "loss": """
The mean is weighted by `sample_weight` and `trials`, and the intercept is not penalised.
The loss is half the deviance at ``eta = offset + intercept + X w``: ``(y - eta)^2 / 2`` for
the Gaussian family.""",
    "alpha": """
alpha : float, default 1.0
    The strength of the penalty, from 0 to inf.""",
    "family": """
family : object of `fastprox.families`, or its name in lower case, default "gaussian"
    Such as "binomial", "poisson", "gamma", ``Tweedie(power=1.2)`` or one of your own.""",
    "multiclass": """
multiclass : {"auto", "multinomial", "one_vs_rest"}, default "auto"
    How more than two classes are fitted; two always get the binomial fit. "multinomial" is one
    softmax, under a separable or a group penalty with no B, b or sparsity. "one_vs_rest" fits
    each class against the rest, and scales the probabilities to sum to one. "auto" is the
    first where it can be for `L1`, `SquaredL2`, `ElasticNet`, `SortedL1`, `Nuclear` and a
    `Group` without groups.""",
    "penalty": """
penalty : object of `fastprox.penalties`, optional
    `L1` by default. For MCP and SCAD, alpha scales the threshold and not the height.""",
    "structure": """
B : matrix, sparse matrix or operator of `fastprox.linear`, optional
    Of shape (n_terms, n_features) and any rank; the identity by default.
b : array of shape (n_terms,), optional
    Zero by default.""",
    "sparsity": """
sparsity : float, default 0.0
    The weight of a lasso term on the coefficients themselves; alpha does not scale it.""",
    "options": """
fit_intercept : bool, default True
    Whether there is an intercept.
penalty_factor : array, Series or dict, optional
    A multiplier for each penalised term: a coefficient, a row of B or a group. 0 frees
    the term and inf holds it at zero. The factors are not rescaled. A Series or a dict is
    matched by label to a data frame's columns, or to the groups or the rows of B.
standardize : bool, default False
    Penalise the coefficients of columns scaled by their weighted standard deviation.
    They are still reported on the original scale.
positive : bool, default False
    Keep the coefficients at or above zero.
bounds : (lower, upper), optional
    Limits on the coefficients; each is None, a number, an array, or a Series or a dict,
    which is matched by label.
tol : float
    The duality gap at which to stop, relative to the loss of the null model. Where there
    is no gap, it bounds a fixed-point residual relative to its first value. Where the
    default is 1e-4, as in scikit-learn, the solve aims at the square of `tol` or lower.
max_iter : int
    The most outer iterations for one alpha. A fit that runs out of them warns.""",
    "categorical": """
categorical : list of column names or positions, optional
    Columns of numbers to treat as factors. A frame's text, and its categories that are not
    numbers, always are. Each level gets a coefficient; one unseen in training has no effect.""",
    "levels": """
coef_names_ : ndarray of str
    If X was a data frame or had factors, a name for each coefficient: ``column[level]`` for a
    level. With factors there are more coefficients than `n_features_in_`.
categories_ : dict
    The levels of each factor, in the order of their coefficients.""",
    "warm_start": """
warm_start : bool, default False
    Start from the last fit, if it has the right shape.""",
    "ignored": """
precompute, copy_X, random_state, selection
    Accepted for scikit-learn's sake, where they pick an algorithm. They have no effect.""",
    "grid": """
alphas : int or array, default 100
    The alphas, or how many to space geometrically from the least that gives the null model.
eps : float
    The last automatic alpha as a fraction of the first. The default is 1e-3, or 1e-7 for
    a penalty that never gives zeros.""",
    "folds": """
cv : int, splitter or iterable of (train, test), optional
    As in scikit-learn; five folds by default.
n_jobs : int, optional
    The most cores to use; all by default. Folds run in threads.""",
    "choice": """
scoring : str or callable, optional
    A scikit-learn scorer; by default, or as "deviance", the held-out mean deviance.
rule : {"min", "1se"}, default "min"
    Take the alpha with the least error, or the largest within one standard error of that.
relax : bool or list of float, default False
    Also choose gamma, for ``gamma * penalised fit + (1 - gamma) * refit`` of the features in
    use without a penalty. True tries 0, 0.25, 0.5, 0.75 and 1; a list is tried along with 1.""",
    "class_weight": """
class_weight : dict or "balanced", optional
    A multiplier of each class's weights; "balanced" makes their totals equal.""",
    "chosen": """
alpha_, alpha_min_, alpha_1se_ : float
    The alpha that `rule` chose, and that of each rule.
alphas_ : ndarray of shape (n_alphas,)
    The grid, in falling order. Without `eps`, an automatic one is extended while the error
    still falls at its end, so it may be longer than `alphas`.
cv_errors_ : ndarray of shape (n_alphas, n_folds)
    The held-out mean deviance, or the negated score: lower is better.
cv_mean_, cv_standard_error_ : ndarray of shape (n_alphas,)
    The mean of the errors over the folds, and its standard error.
path_ : RegularizationPath
    The fits to all rows.
gamma_, gamma_min_, gamma_1se_ : float
    With `relax`, the gamma that goes with each alpha above. `cv_errors_` is that of `gamma_`.
gammas_, relaxed_errors_ : ndarray of shape (n_gammas,) and (n_gammas, n_alphas, n_folds)
    With `relax`, all gammas from 1 down, and their errors. These are NaN where a fold or the
    whole has no refit; the mean is then inf, and never chosen.""",
    "classes": """
classes_ : ndarray of shape (n_classes,)
    The labels, sorted.
coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    In the precision of X, unless rounding could harm the fit.
    With two classes they favour ``classes_[1]``.
intercept_ : ndarray of shape (1,) or (n_classes,)
family_ : {"binomial", "multinomial", "one_vs_rest"}
    The model that was fitted.""",
    "progress": """
progress : bool, optional
    Whether to show a progress bar. By default a long run shows one on a terminal or in
    a notebook.""",
    "fitted": """
coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    In the precision of X, unless rounding could harm the fit.
intercept_ : float or ndarray of shape (n_targets,)
    Zero without `fit_intercept`.""",
    "diagnostics": """
dual_gap_ : float, ndarray or None
    A bound on the error of the objective; None if it is not convex, or the family has no
    conjugate.
n_iter_ : int or list of int
    The number of outer iterations.""",
    "features": """
n_features_in_ : int
    The number of columns of X.
feature_names_in_ : ndarray of str
    Their names, if X was a data frame.""",
}
_PARTS["diagnostics"] += _PARTS["features"]
_PARTS["glm"] = """
The elastic net is ``sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``, the mean is weighted,
and ``eta = offset + intercept + X w``. For other penalties, give another estimator a `family`.
The solve aims at a gap of ``tol**2.5``, to be as accurate as scikit-learn, whose `tol` bounds
a gradient."""
_PARTS["glm_options"] = f"""{_PARTS["alpha"]}
l1_ratio : float, default 0.0
    From 0 (ridge) to 1 (lasso).{_PARTS["options"]}{_PARTS["warm_start"]}
solver, verbose
    Accepted for scikit-learn's sake. They have no effect."""
_PARTS["glm_fitted"] = f"""{_PARTS["fitted"]}{_PARTS["diagnostics"]}
solver_ : str
    The value of `solver`."""
_PARTS["enet_search"] = f"""{_PARTS["grid"]}
n_alphas : int, optional
    The older spelling of a count in `alphas`.{_PARTS["folds"]}
verbose : bool or int, default False
    Always show a progress bar."""
_PARTS["tasks"] = """
Here y has a column for each target, ``eta = offset + intercept + W x``, and ``|w_j|`` is the
Euclidean norm of feature j's coefficients, so all targets use the same features. The mean is
over the rows, and is weighted."""
_PARTS["ignored_by_tasks"] = _PARTS["ignored"].replace("precompute, ", "")
_PARTS["fitted_tasks"] = f"""
coef_ : ndarray of shape (n_targets, n_features)
intercept_ : ndarray of shape (n_targets,)
    Zero without `fit_intercept`.{_PARTS["diagnostics"]}"""


def documented(item: Documented) -> Documented:
    """Replace each line of the docstring that reads ``{name}`` with that shared part."""

    def part(line: re.Match[str]) -> str:
        return textwrap.indent(_PARTS[line[2]].lstrip("\n"), line[1])

    if item.__doc__:  # python -OO strips it
        item.__doc__ = re.sub(r"^( *)\{(\w+)\}$", part, item.__doc__, flags=re.MULTILINE)
    return item
