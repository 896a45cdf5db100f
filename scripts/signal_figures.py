"""Draw the pictures of docs/signals.md from simulated data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import Delaunay
from scipy.special import expit

import fastprox as fp

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def panels(*titles: str, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(
        1, len(titles), figsize=(9, height), layout="constrained", squeeze=False
    )
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize=10)
    return figure, list(axes[0])


def draw(ax: Axes, x: np.ndarray, y: np.ndarray, fitted: np.ndarray) -> None:
    ax.plot(x, y, ".", color="0.7", markersize=3)
    ax.plot(x, fitted, linewidth=2)


def chain(rng: np.random.Generator) -> Figure:
    y = np.repeat([0.0, 2.0, 1.0, 3.0], 100) + 0.4 * rng.normal(size=400)
    y[130:160] = np.nan
    figure, (ax,) = panels("A chain with missing values, alpha = 6")
    draw(ax, np.arange(400), y, fp.denoise_tv(y, 6.0))
    return figure


def image(rng: np.random.Generator) -> Figure:
    rows, columns = np.indices((96, 96))
    truth = (np.hypot(rows - 38, columns - 38) < 24) + 0.6 * ((rows > 48) & (columns > 44))
    noisy = truth + 0.3 * rng.normal(size=truth.shape)
    holed = np.where(rng.random(truth.shape) < 0.6, np.nan, noisy)
    pictures = noisy, fp.denoise_tv(noisy, 0.5), holed, fp.denoise_tv(holed, 0.25)
    figure, axes = panels("Noisy", "Denoised", "60% missing", "Filled in", height=2.5)
    for ax, picture in zip(axes, pictures, strict=True):
        ax.imshow(picture, vmin=-0.3, vmax=1.8, interpolation="nearest")
        ax.set_axis_off()
    return figure


def graph(rng: np.random.Generator) -> Figure:
    places = rng.random((700, 2))
    triangles = Delaunay(places).simplices
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    edges = edges[np.hypot(*(places[edges[:, 0]] - places[edges[:, 1]]).T) < 0.12]
    people = rng.integers(200, 2000, len(places))
    cases = rng.poisson(people * np.where(np.hypot(*(places - 0.6).T) < 0.25, 0.006, 0.002))
    fitted = fp.denoise_tv(cases, 1.5, edges=edges, family="poisson", offset=np.log(people))
    figure, axes = panels("Cases per 1000 people", "Fitted rates", height=3.6)
    for ax, counts in zip(axes, (cases, fitted), strict=True):
        ax.plot(*places[edges].T, color="0.85", linewidth=0.5, zorder=0)
        dots = ax.scatter(*places.T, c=1000 * counts / people, s=16, vmin=0, vmax=8)
        ax.set_axis_off()
    figure.colorbar(dots, ax=axes)
    return figure


def orders(rng: np.random.Generator) -> Figure:
    x = np.sort(rng.random(300))
    y = np.sin(3 / (x + 0.2)) + 0.25 * rng.normal(size=len(x))
    figure, axes = panels(*(f"Order {order}" for order in range(4)))
    for order, ax in enumerate(axes):
        fit = fp.trend_filter(y, "bic", order=order, x=x, full_output=True)
        draw(ax, x, y, fit.fitted)
        ax.plot(fit.knots, np.full(len(fit.knots), -1.8), "|", color="C3")
    return figure


def families(rng: np.random.Generator) -> Figure:
    x = np.arange(250)
    eta = np.interp(x, [0, 80, 150, 250], [-1.5, 2, -1, 1])
    counts, trials = rng.poisson(np.exp(eta)), rng.integers(5, 30, len(x))
    successes = rng.binomial(trials, expit(eta))
    figure, (left, right) = panels("Poisson counts", "Binomial proportions")
    draw(left, x, counts, fp.trend_filter(counts, 100.0, family="poisson"))
    fitted = fp.trend_filter(successes, 100.0, family="binomial", trials=trials)
    draw(right, x, successes / trials, fitted / trials)
    return figure


def selection(rng: np.random.Generator) -> Figure:
    x = np.arange(400)
    y = np.interp(x, [0, 120, 250, 400], [0, 3, 1, 2]) + 0.5 * rng.normal(size=len(x))
    fit = fp.trend_filter(y, "cv", full_output=True)
    figure, (left, right) = panels("Cross-validated error", "The chosen fit")
    left.semilogx(fit.alphas, fit.scores, ".-")
    left.axvline(fit.alpha, color="C3")
    left.set_xlabel("alpha")
    draw(right, x, y, fit.fitted)
    return figure


if __name__ == "__main__":
    IMAGES.mkdir(parents=True, exist_ok=True)
    for make in (chain, image, graph, orders, families, selection):
        path = IMAGES / f"signals_{make.__name__}.png"
        make(np.random.default_rng(0)).savefig(path, dpi=80)
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
