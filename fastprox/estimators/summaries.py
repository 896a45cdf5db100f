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


def _choices_of_drop_in(model: Any) -> Summary:
    """Return the figures of both rules, at the chosen `l1_ratio`, from `mse_path_`."""
    grids = np.atleast_2d(model.alphas_)
    n_ratios = np.size(getattr(model, "l1_ratio", 1.0))
    means, spreads = summarize(np.reshape(model.mse_path_, (n_ratios, grids.shape[1], -1)))
    best = int(np.argmin(means.min(axis=1)))
    alphas, rows = grids[min(best, len(grids) - 1)], list(choose(means[best], spreads[best]))
    columns = {"error": means[best, rows], "standard_error": spreads[best, rows]}
    return figures_of_fits(_CHOICES, "rule", _RULES, alpha=alphas[rows], **columns)


def summarize_model(model: Any) -> Summary:
    """Return a fitted estimator's coefficients, and the choices of any cross-validation."""
    coef = model.coef_.toarray() if scipy.sparse.issparse(model.coef_) else model.coef_
    names = getattr(model, "coef_names_", getattr(model, "feature_names_in_", None))
    alpha = getattr(model, "alpha_", getattr(model, "alpha", None))
    facts = [model._family.name if np.size(getattr(model, "classes_", ())) != 2 else "binomial"]
    if np.ndim(alpha) == 0 and alpha is not None and not hasattr(model, "C"):
        facts.append(
            f"alpha {alpha:.5g}"
            + f" by rule {getattr(model, 'rule', '')!r}" * hasattr(model, "rule")
        )
    facts.append(f"{features_in_use([coef])[0]} of {np.shape(coef)[-1]} features in use")
    labels, coefs, intercepts, fits = ["coef"], [coef], [model.intercept_], None
    if hasattr(model, "path_"):
        labels, (fits, coefs, intercepts) = list(_RULES), _choices_on_path(model)
    elif hasattr(model, "mse_path_"):
        fits = _choices_of_drop_in(model)
    title, classes = f"{type(model).__name__}: {', '.join(facts)}", getattr(model, "classes_", None)
    shown = intercepts if model.fit_intercept and not model._family._has_risk_sets else None
    return coefficient_table(title, labels, coefs, shown, names, classes, fits)
