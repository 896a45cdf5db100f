"""The table that an estimator's `summary` returns."""

from typing import Any

import numpy as np
import scipy.sparse

from fastprox.fitting.choice import choose, summarize
from fastprox.fitting.summary import Summary, coefficient_table, features_in_use, figures_of_fits

_RULES = ("min", "1se")
_CHOICES = "The choices of cross-validation"


def _choices_on_path(model: Any) -> tuple[Summary, Any, Any]:
    """Return the figures, the coefficients and the intercepts of both rules."""
    path, alphas = model.path_, [model.alpha_min_, model.alpha_1se_]
    columns: dict[str, Any] = {"alpha": alphas}
    errors, curves, gammas = model.cv_errors_[None], [0, 0], [1.0, 1.0]
    if hasattr(model, "gammas_"):
        columns["gamma"] = gammas = [model.gamma_min_, model.gamma_1se_]
        errors, curves = model.relaxed_errors_, [list(model.gammas_).index(g) for g in gammas]
    rows = [list(model.alphas_).index(alpha) for alpha in alphas]
    means, spreads = (figures[curves, rows] for figures in summarize(errors))
    coefs, intercepts = zip(*map(path.at, alphas, gammas), strict=True)
    columns |= {"error": means, "standard_error": spreads, "n_nonzero": features_in_use(coefs)}
    return figures_of_fits(_CHOICES, "rule", _RULES, **columns), coefs, intercepts


def _choices_of_drop_in(model: Any) -> Summary | None:
    """Return the figures of both rules at the chosen `l1_ratio`, from scikit-learn's attributes."""
    grids = np.atleast_2d(model.alphas_)
    if hasattr(model, "mse_path_"):
        n_ratios = np.size(getattr(model, "l1_ratio", 1.0))
        errors = np.reshape(model.mse_path_, (n_ratios, grids.shape[1], -1))
    elif not isinstance(model.scores_, dict):
        errors = -model.scores_.transpose(1, 2, 0)
    elif len(model.scores_) == 1 or model._family._joint:
        errors = -np.atleast_3d(next(iter(model.scores_.values()))).T
    else:  # each class made its own choice
        return None
    means, spreads = summarize(errors)
    best = int(np.argmin(means.min(axis=1)))
    alphas = grids[min(best, len(grids) - 1)]
    order = np.argsort(-alphas, kind="stable")
    rows = order[list(choose(means[best, order], spreads[best, order]))]
    if len(chosen := np.flatnonzero(alphas == np.ravel(model.alpha_)[0])):
        rows[0] = chosen[0]  # scikit-learn breaks ties by the order of its grid
    columns = {"error": means[best, rows], "standard_error": spreads[best, rows]}
    return figures_of_fits(_CHOICES, "rule", _RULES, alpha=alphas[rows], **columns)


def _title(model: Any, coef: Any) -> str:
    facts = ["binomial" if len(getattr(model, "classes_", ())) == 2 else model._family.name]
    if hasattr(model, "rule"):
        facts.append(f"alpha {model.alpha_:.5g} by rule {model.rule!r}")
    elif not hasattr(model, "C"):  # whose alpha may be spelled otherwise
        facts.append(f"alpha {model.alpha_ if hasattr(model, 'alpha_') else model.alpha:.5g}")
    facts.append(f"{features_in_use([coef])[0]} of {np.shape(coef)[-1]} features in use")
    return f"{type(model).__name__}: {', '.join(facts)}"


def summarize_model(model: Any) -> Summary:
    """Return a fitted estimator's coefficients, and the choices of any cross-validation."""
    coef = model.coef_.toarray() if scipy.sparse.issparse(model.coef_) else model.coef_
    labels, coefs, intercepts, fits = ["coef"], [coef], [model.intercept_], None
    if hasattr(model, "path_"):
        labels, (fits, coefs, intercepts) = list(_RULES), _choices_on_path(model)
    elif hasattr(model, "alphas_"):
        fits = _choices_of_drop_in(model)
    names = getattr(model, "coef_names_", getattr(model, "feature_names_in_", None))
    shown = intercepts if model.fit_intercept and not model._family._has_risk_sets else None
    classes = getattr(model, "classes_", None)
    return coefficient_table(_title(model, coef), labels, coefs, shown, names, classes, fits)
