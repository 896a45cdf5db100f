"""Draw the picture of docs/sparse-models.md: how well Lq and the lasso find the true features.

Each method's alpha is the one with the least error on a second sample of the same size, as in
Hastie, Tibshirani and Tibshirani (2020).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz

import fastprox as fp
from fastprox import penalties

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "recovery.png"
ROWS, COLUMNS, USED = 100, 300, 8
RATIOS = 2.0 ** np.arange(-2, 6)  # of the signal's variance to the noise's
# Whether the true features are far apart, or neighbours; and the neighbours' correlation.
DESIGNS = {
    "independent columns": (0.0, np.linspace(0, COLUMNS - 1, USED).astype(int)),
    "neighbours correlated at 0.9": (0.9, np.linspace(0, COLUMNS - 1, USED).astype(int)),
    "the same, true features adjacent": (0.9, np.arange(USED)),
}
METHODS = {"lasso": penalties.L1(), "L1/2": penalties.Lq(q=0.5), "L0": penalties.Lq(q=0)}


def measure(design: str, ratio: float, seed: int) -> list[tuple[float, float]]:
    """Return each method's F1 score on the features, and its share of the signal missed."""
    (correlation, used), rng = DESIGNS[design], np.random.default_rng(seed)
    covariance, truth = toeplitz(correlation ** np.arange(COLUMNS)), np.zeros(COLUMNS)
    truth[used] = 1.0
    signal = truth @ covariance @ truth
    X, held_X = rng.normal(size=(2, ROWS, COLUMNS)) @ np.linalg.cholesky(covariance).T
    y, held_y = (Z @ truth + np.sqrt(signal / ratio) * rng.normal(size=ROWS) for Z in (X, held_X))
    scores = []
    for penalty in METHODS.values():
        path = fp.regularization_path(X, y, penalty, alphas=30, eps=1e-3, tol=1e-6)
        coef = path.coefs[((path.predict(held_X) - held_y[:, None]) ** 2).sum(axis=0).argmin()]
        f1 = 2 * np.count_nonzero(coef[used]) / (np.count_nonzero(coef) + USED)
        scores.append((f1, (coef - truth) @ covariance @ (coef - truth) / signal))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20)
    seeds = range(parser.parse_args().samples)
    figure, panels = plt.subplots(
        2, len(DESIGNS), figsize=(9, 5), sharex=True, sharey="row", layout="constrained"
    )
    for design, column in zip(DESIGNS, panels.T, strict=True):
        scores = np.array([[measure(design, ratio, seed) for ratio in RATIOS] for seed in seeds])
        means, errors = scores.mean(axis=0).T, scores.std(axis=0, ddof=1).T / np.sqrt(len(seeds))
        print(design, means.round(2), sep="\n")
        for axes, *curves in zip(column, means, errors, strict=True):
            for name, marker, mean, error in zip(METHODS, "os^", *curves, strict=True):
                axes.plot(RATIOS, mean, marker=marker, markersize=4, label=name)
                axes.fill_between(RATIOS, mean - error, mean + error, alpha=0.2)
            axes.spines[["top", "right"]].set_visible(False)
        column[0].set_title(design, fontsize="medium")
        column[1].set(xscale="log", yscale="log", xlabel="signal-to-noise ratio")
        column[1].set_xticks(RATIOS, [f"{ratio:g}" for ratio in RATIOS])
        column[1].tick_params("x", which="minor", bottom=False)
    panels[0, 0].set(ylabel="F1 score of the features\n(higher is better)", ylim=(0, 1.03))
    panels[1, 0].set(ylabel="prediction error / signal\n(lower is better)")
    panels[0, 0].legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
