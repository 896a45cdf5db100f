"""The curves by which alpha is chosen."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from fastprox.checks import as_flag
from fastprox.families.base import as_family
from fastprox.fitting.choice import summarize
from fastprox.plot.axes import QUIET, drawable, label_alphas, new_axes


class _Curve(NamedTuple):
    """Errors, of which the lowest is the best. They are drawn times `sign`."""

    alphas: NDArray[Any]
    errors: NDArray[Any]
    standard_errors: NDArray[Any] | None
    name: str
    sign: float = 1.0


def _measure(scoring: Any) -> tuple[str, float]:
    """Return the name of what a scorer measures, and the sign that turns its errors into that."""
    if scoring is None or (isinstance(scoring, str) and scoring == "deviance"):
        return "held-out deviance", 1.0
    if isinstance(scoring, str):
        name, is_loss = scoring.removeprefix("neg_"), scoring.startswith("neg_")
    else:
        name = getattr(getattr(scoring, "_score_func", scoring), "__name__", "score")
        name, is_loss = name if name.isidentifier() else "score", getattr(scoring, "_sign", 1) < 0
    name = name.removesuffix("_score").replace("roc_auc", "ROC AUC").replace("_", " ")
    return f"held-out {name}", 1.0 if is_loss else -1.0


def _of_signal(fit: Any) -> _Curve:
    if fit.scores is None:
        raise ValueError('This SignalFit has no scores: fit it with alpha="cv", "aic" or "bic"')
    name = {"cv": "held-out deviance", "aic": "AIC", "bic": "BIC"}.get(fit.criterion, "score")
    return _Curve(fit.alphas, fit.scores, fit.standard_errors, name)


def _of_logistic(model: Any) -> _Curve:
    scores = model.scores_
    if isinstance(scores, dict):  # by class, and with any axis of l1_ratio last
        scores = np.atleast_3d(np.mean(list(scores.values()), axis=0)).swapaxes(1, 2)
    means, spreads = summarize(-np.moveaxis(scores, 0, -1))
    best, order = means.min(axis=1).argmin(), np.argsort(-model.alphas_)
    measure = _measure(getattr(model, "_scoring", model.scoring) or "accuracy")
    return _Curve(model.alphas_[order], means[best, order], spreads[best, order], *measure)


def _of_elastic_net(model: Any) -> _Curve:
    errors = np.reshape(model.mse_path_, (np.size(getattr(model, "l1_ratio", 1)), -1))
    alphas = np.broadcast_to(model.alphas_, (len(errors), np.atleast_1d(model.alphas_).shape[-1]))
    best = np.argmax(np.ravel(getattr(model, "l1_ratio", 1)) == getattr(model, "l1_ratio_", 1))
    squared = as_family(getattr(model, "family", "gaussian")).quadratic
    name = "held-out mean squared error" if squared else "held-out deviance"
    return _Curve(alphas[best], *summarize(errors[best].reshape(alphas.shape[1], -1)), name)


def _curve(model: Any) -> _Curve:
    if hasattr(model, "cv_mean_"):
        figures = model.alphas_, model.cv_mean_, model.cv_standard_error_
        return _Curve(*figures, *_measure(model.scoring))
    readers = {"mse_path_": _of_elastic_net, "scores_": _of_logistic, "criterion": _of_signal}
    for attribute, read in readers.items():
        if hasattr(model, attribute):
            return read(model)
    raise TypeError(
        f"model must be a fitted cross-validated estimator or a SignalFit, got {model!r}"
    )


def _choices(model: Any, curve: _Curve) -> list[tuple[str, float, str]]:
    """Return the label, the alpha and the style of each vertical line."""
    marks, best = [], "minimum" if curve.sign > 0 else "maximum"
    for rule, name, style in ("min", best, "--"), ("1se", "one standard error", ":"):
        alpha = getattr(model, f"alpha_{rule}_", getattr(model, f"alpha_{rule}", None))
        if alpha is None and rule == "min":
            alpha = curve.alphas[np.argmin(curve.errors)]
        if alpha is not None and 0 < alpha < np.inf:
            gamma = getattr(model, f"gamma_{rule}_", None)
            label = f"{name}: {alpha:.3g}" + ("" if gamma is None else f", gamma {gamma:g}")
            marks.append((label, alpha, style))
    return marks


def cross_validation(model: Any, ax: Axes | None = None, *, counts: bool = True) -> Axes:
    """Draw the held-out error or score against alpha, with bars of one standard error.

    A score such as AUC is drawn as it is, and a negated loss as the loss.

    Parameters
    ----------
    model : fitted cross-validated estimator, or SignalFit
        Vertical lines mark its choices of alpha. Of several `l1_ratio`, the best is drawn.
        A relaxed model has a curve for each gamma. A `SignalFit` may also have AIC or BIC.
    ax : Axes, optional
        Where to draw.
    counts : bool, default True
        Whether the top axis counts the features in use, if the model has a `path_`.

    Returns
    -------
    Axes
    """
    curve, counts = _curve(model), as_flag("counts", counts) and hasattr(model, "path_")
    rows = drawable(curve.alphas, getattr(model, "path_", None))
    shown = rows & np.isfinite(curve.errors)
    bars = None if curve.standard_errors is None else curve.standard_errors[shown]
    ax = new_axes(ax)
    label = f"gamma {model.gamma_:g}" if hasattr(model, "gammas_") else None
    heights = curve.sign * curve.errors[shown]
    ax.errorbar(
        curve.alphas[shown], heights, bars, fmt=".", ecolor=QUIET, elinewidth=1, label=label
    )
    for index, gamma in enumerate(getattr(model, "gammas_", [])):
        if gamma != model.gamma_:
            means = curve.sign * summarize(model.relaxed_errors_[index])[0]
            ax.plot(curve.alphas[rows], means[rows], lw=1, label=f"gamma {gamma:g}")
    for label, alpha, style in _choices(model, curve):
        ax.axvline(alpha, color="0.2", linestyle=style, linewidth=1, label=label)
    label_alphas(ax, curve.alphas[rows], model.path_.n_nonzero[rows] if counts else None)
    ax.set_ylabel(curve.name)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
