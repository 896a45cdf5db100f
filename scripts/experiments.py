"""Reproduce the Moreau picture and the five experiments of Polson, Scott and Willard (2015).

Usage: python scripts/experiments.py [folder], which is docs/images by default.
It needs matplotlib, and the package faraway for the prostate data.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import losses, penalties
from fastprox.linear import Difference

Array = NDArray[np.float64]
Runs = dict[str, fp.Result]

PROSTATE_PREDICTORS = ["lcavol", "lweight", "age", "lbph", "svi", "lcp", "gleason", "pgg45"]
SURFACE_POWERS = np.arange(1, 10) / 10
SURFACE_WEIGHTS = np.logspace(0, -4, 25)


def simulate(seed: int, columns: int, nonzeros: int) -> tuple[Array, Array, np.random.Generator]:
    """Draw 100 rows with columns of unit norm, and a sparse truth."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(100, columns))
    truth = np.zeros(columns)
    truth[rng.choice(columns, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    return A / np.linalg.norm(A, axis=0), truth, rng


def moreau_picture() -> dict[str, Array]:
    """Return |x|, its envelope, and the function whose minimiser is the prox at 1.5."""
    f, x = penalties.L1(), np.linspace(-2.5, 3.0, 551)
    tilted = f.values(x) + (x - 1.5) ** 2 / 2
    return {"x": x, "f": f.values(x), "envelope": f.envelope_values(x), "sum": tilted}


def logit_lasso(seed: int = 0) -> Runs:
    """Compare proximal gradient with and without momentum, at the step 1 / L."""
    A, truth, rng = simulate(seed, 300, 30)
    loss = losses.Binomial(A, rng.binomial(2, expit(A @ truth)), trials=2)
    problem, step = (loss, penalties.L1(0.1 * np.linalg.norm(A, 2))), 1 / loss.lipschitz
    return {
        "ISTA": fp.minimize(*problem, method="ista", step=step),
        "FISTA": fp.minimize(*problem, method="fista", step=step, restart=False),
        "FISTA with restart": fp.minimize(*problem, method="fista", step=step),
    }


def logit_fused_lasso(seed: int = 0) -> Runs:
    """Compare the quadratic envelope with proximal gradient at the step 1 / L."""
    A, truth, rng = simulate(seed, 400, 40)
    loss = losses.Binomial(A, rng.binomial(2, expit(A @ truth)), trials=2)
    problem, B = (loss, penalties.L1(1.0)), Difference(400)
    return {
        "proximal gradient": fp.minimize(*problem, B=B, method="ista", step=1 / loss.lipschitz),
        "quadratic envelope": fp.minimize(*problem, B=B, method="quadratic_envelope"),
    }


def poisson_fused_lasso(seed: int = 0) -> Runs:
    """Compare plain and accelerated steps, both backtracking from 1."""
    A, truth, rng = simulate(seed, 300, 30)
    problem = losses.Poisson(A, rng.poisson(np.exp(A @ truth))), penalties.TotalVariation(1.0)
    return {
        "plain": fp.minimize(*problem, method="ista", step=1.0),
        "accelerated": fp.minimize(*problem, method="fista", step=1.0, restart=False),
    }


def lq_path(A: Array, y: Array, q: float, weights: Array) -> Array:
    """Run coordinate descent down the weights, each fit starting from the last."""
    loss, path = losses.Gaussian(A, y), [np.zeros(A.shape[1])]
    for weight in weights:
        penalty = penalties.Lq(weight, q)
        path.append(fp.minimize(loss, penalty, method="coordinate_descent", x0=path[-1]).x)
    return np.array(path[1:])


def lq_surface(seed: int = 0) -> tuple[Array, Array, Array]:
    """Return the Lq fits by power and weight, the lasso fits by weight, and the truth."""
    A, truth, rng = simulate(seed, 256, 13)
    y = A @ truth + 0.0369 * rng.normal(size=100)
    fits = np.array([lq_path(A, y, q, SURFACE_WEIGHTS) for q in SURFACE_POWERS])
    return fits, lq_path(A, y, 1.0, SURFACE_WEIGHTS), truth


def load_prostate() -> tuple[Array, Array]:
    """Return the data of Stamey et al. (1989), centred, with columns of unit norm."""
    from faraway.datasets import prostate

    table = prostate.load()
    table.loc[table["lweight"] > 6, "lweight"] = 3.804438  # the known misprint in row 32
    A, y = table[PROSTATE_PREDICTORS].to_numpy(float), table["lpsa"].to_numpy(float)
    A = A - A.mean(axis=0)
    return A / np.linalg.norm(A, axis=0), y - y.mean()


def prostate_paths() -> dict[float, tuple[Array, Array]]:
    """Return the weights and the path, for q = 1/2 and for the lasso."""
    A, y = load_prostate()
    steepest = np.abs(A.T @ y).max()
    paths = {}
    for q, largest in ((0.5, (2 * steepest / 3) ** 1.5), (1.0, steepest)):
        # The first weight is a hair above the one at which zero ties with a jump.
        weights = largest * (1 + 1e-9) * np.logspace(0, -4, 200)
        paths[q] = weights, lq_path(A, y, q, weights)
    return paths


def excess(runs: Runs) -> dict[str, Array]:
    """Return each run's F - F*, as a share of F(0) - F*."""
    best = min(run.history.min() for run in runs.values())
    return {name: (run.history - best) / (run.history[0] - best) for name, run in runs.items()}


def iterations_needed(runs: Runs) -> dict[str, int]:
    """Count the iterations until the excess is a millionth."""
    return {name: int(np.argmax(curve <= 1e-6)) for name, curve in excess(runs).items()}


def draw_moreau(figure: Any) -> None:
    curves, axes = moreau_picture(), figure.subplots()
    axes.plot(curves["x"], curves["f"], label="$f(x) = |x|$")
    axes.plot(curves["x"], curves["envelope"], label="Moreau envelope")
    axes.plot(curves["x"], curves["sum"], "--", label="$|x| + (x - 1.5)^2 / 2$")
    prox, height = penalties.L1().prox(1.5), penalties.L1().envelope(1.5)
    axes.plot([prox, 1.5], [height, height], "ko:", markersize=4)
    axes.annotate("prox(1.5)", (prox, height), (-40, -14), textcoords="offset points")
    axes.annotate("envelope(1.5)", (1.5, height), (6, -10), textcoords="offset points")
    axes.set(xlabel="$x$", ylim=(-0.1, 3))
    axes.legend(loc="upper center", bbox_to_anchor=(0.58, 1))


def draw_convergence(figure: Any) -> None:
    experiments = {
        "Logit lasso": logit_lasso(),
        "Logit fused lasso": logit_fused_lasso(),
        "Poisson fused lasso": poisson_fused_lasso(),
    }
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (title, runs) in zip(panels, experiments.items(), strict=True):
        counts = iterations_needed(runs)
        print(f"{title}: iterations to 1e-6: {counts}")
        for name, curve in excess(runs).items():
            axes.semilogy(np.maximum(curve, 1e-16), label=f"{name} ({counts[name]})")
        axes.axhline(1e-6, color="0.6", linewidth=0.6)
        axes.set(title=title, xlabel="iteration", ylim=(1e-9, 2))
        axes.set_xlim(-0.02 * max(counts.values()), 1.3 * max(counts.values()))
        axes.legend(loc="upper right")
    panels[0].set_ylabel(r"$(F - F^\star)\,/\,(F(0) - F^\star)$")


def draw_surface(figure: Any) -> None:
    (fits, lasso, truth), axes = lq_surface(), figure.subplots()
    errors, weights = np.log10(((fits - truth) ** 2).mean(axis=2)), np.log10(SURFACE_WEIGHTS)
    lasso_error = np.log10(((lasso - truth) ** 2).mean(axis=1)).min()
    print(f"Least log10 error: {errors[4].min():.2f} at q = 0.5, {lasso_error:.2f} for the lasso")
    filled = axes.contourf(weights, SURFACE_POWERS, errors, levels=12)
    axes.plot(weights[errors.argmin(axis=1)], SURFACE_POWERS, "w.-", label=r"best $\lambda$")
    figure.colorbar(filled, label=r"$\log_{10}$ mean squared error")
    axes.set(xlabel=r"$\log_{10} \lambda$", ylabel="$q$")
    axes.legend(loc="upper left", labelcolor="white")


def draw_prostate(figure: Any) -> None:
    panels, titles = figure.subplots(1, 2, sharey=True), ("$q = 1/2$: jumps", "Lasso: continuous")
    for axes, title, (weights, path) in zip(panels, titles, prostate_paths().values(), strict=True):
        axes.semilogx(weights, path, label=PROSTATE_PREDICTORS)
        axes.set(title=title, xlabel=r"$\lambda$")
        axes.invert_xaxis()
    panels[0].set_ylabel("coefficient")
    panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def main(folder: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    warnings.simplefilter("error", ConvergenceWarning)
    folder.mkdir(parents=True, exist_ok=True)
    pictures = {
        "moreau": (draw_moreau, 5.5),
        "convergence": (draw_convergence, 10),
        "lq-surface": (draw_surface, 5.5),
        "prostate": (draw_prostate, 9),
    }
    style = {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    for name, (draw, width) in pictures.items():
        with rc_context(style | {"font.size": 9}):
            figure = Figure(figsize=(width, 3.3), dpi=90, layout="constrained")
            draw(figure)
            figure.savefig(folder / f"paper-{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images")
