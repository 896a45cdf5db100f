"""Fit real data that scikit-learn and matplotlib ship, print the results and save a picture."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import fastprox as fp
from fastprox import penalties, plot


def select_features(lasso_axes: Any, bridge_axes: Any) -> None:
    """Compare the lasso with the sparser L1/2 penalty on the data of Efron et al. (2004)."""
    diabetes = load_diabetes()
    X, y = diabetes.data * np.sqrt(len(diabetes.data)), diabetes.target
    names = ["age", "sex", "BMI", "pressure", "cholesterol", "LDL", "HDL"]
    names += ["total / HDL", "triglycerides", "glucose"]
    models = {
        name: fp.PenalizedRegressorCV(penalty, cv=10, eps=1e-2).fit(X, y)
        for name, penalty in (("lasso", penalties.L1()), ("L1/2", penalties.Lq(q=0.5)))
    }

    print(f"Diabetes after one year, {len(y)} patients. Effects per standard deviation:\n")
    rows = [("", list(models))]
    for index, name in enumerate(names):
        coefs = [model.coef_[index] for model in models.values()]
        rows.append((name, [f"{coef:.1f}" if coef else "." for coef in coefs]))
    rows.append(("alpha, by CV", [f"{model.alpha_:.2f}" for model in models.values()]))
    rows.append(
        ("held-out RMSE", [f"{model.cv_mean_.min() ** 0.5:.1f}" for model in models.values()])
    )
    for label, cells in rows:
        print(f"  {label:14}" + "".join(f"{cell:>8}" for cell in cells))

    titles = "Lasso: effects grow from zero", r"$L_{1/2}$ penalty: effects jump in"
    for ax, model, title in zip((lasso_axes, bridge_axes), models.values(), titles, strict=True):
        plot.path(model.path_, ax, feature_names=names, max_names=6)
        ax.axvline(model.alpha_, color="0.2", linestyle="--", linewidth=1)
        ax.set(title=title, ylabel="effect on diabetes", xlabel="alpha (dashed: chosen by CV)")


def find_trends(ax: Any) -> None:
    """Fit a broken line to a share price, with the breaks chosen by the penalty."""
    prices = cbook.get_sample_data("goog.npz")["price_data"]
    years = 1970 + prices["date"].astype("datetime64[D]").astype(float) / 365.25
    fit = fp.trend_filter(prices["close"], 40.0, x=years, full_output=True)
    print(f"\nGoogle's share price, {len(years)} days: a trend with {len(fit.knots)} knots,")
    print(f"whose objective is within {fit.gap / fit.objective:.0e} (relative) of the optimum.")

    plot.signal(prices["close"], fit, ax)
    ax.plot(
        fit.knots,
        np.interp(fit.knots, years, fit.fitted),
        "o",
        color="C1",
        markersize=4,
        label="knots",
    )
    ax.set(title="Trend filter: the data choose the knots", ylabel="share price, $")
    ax.set_xticks(range(2005, 2009))
    ax.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("demo.png"))
    output = parser.parse_args().output

    figure = Figure(figsize=(10, 5.8), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc", height_ratios=[1.15, 1])
    select_features(axes["a"], axes["b"])
    find_trends(axes["c"])
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(output, dpi=100)
    print(f"\nSaved {output.resolve()}")


if __name__ == "__main__":
    main()
