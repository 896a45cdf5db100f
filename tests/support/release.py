"""What a release promises: its public signatures, and objects that users may have stored.

Run `python -m tests.support.release` to record both for the present version.
"""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np

import fastprox as fp
from fastprox import families, linear, losses, penalties

FOLDER = Path(__file__).parents[1] / "release"
SUBMODULES = ("distributed", "envelopes", "families", "linear", "losses", "penalties", "plot")
# Parameters that a release required. Their new default breaks no call, so it is not recorded.
_SINCE_OPTIONAL = [("fastprox.penalties.Group", 1)]


def _parameters(function):
    return [
        [name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
    ]


def signatures():
    """Map each public function, class and method of our own to its parameters."""
    found = {}
    for module in (fp, *(getattr(fp, name) for name in SUBMODULES)):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = _parameters(item)
            for attribute, method in inspect.getmembers(item, inspect.isfunction):
                if method.__module__.startswith("fastprox") and not attribute.startswith("_"):
                    found[f"{label}.{attribute}"] = _parameters(method)
    for label, position in _SINCE_OPTIONAL:
        found[label][position][2] = None
    return found


def stored_objects():
    """Return data, and one fitted object of each kind that users keep."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(45, 6))
    y = np.round(np.exp(X[:, 0] - X[:, 3]))
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [1, 2])]
    grouped = penalties.Group(penalties.MCP(1.0, 3.0), [0, 0, 1, 1, 2, 2])
    regressors = [
        fp.Lasso(0.05, family="poisson"),
        fp.ElasticNet(0.1),
        fp.Bridge(0.1),
        fp.FusedLasso(0.1, order=1),
        fp.PenalizedRegressor(grouped, alpha=0.1),
        fp.PenalizedRegressor(grouped.with_params(orthonormalize=True), alpha=0.1),
        fp.PenalizedRegressor(penalties.SortedL1(), alpha=0.1),
        fp.PenalizedRegressor(penalties.Nuclear(shape=(2, 3)), alpha=0.1),
        fp.PenalizedRegressor(alpha=0.1, B=linear.Grid((2, 3))),
        fp.Lasso(0.05, family=families.Tweedie(1.3)),
        fp.PoissonRegressor(),
        fp.QuantileRegressor(alpha=0.05),
        fp.Lasso(0.05, family=families.Quantile(0.7)),
        fp.TweedieRegressor(power=0.5),
        fp.LassoCV(alphas=4, cv=3),
        fp.ElasticNetCV(alphas=4, cv=3),
        fp.PenalizedRegressorCV(penalties.Lq(), alphas=4, cv=3),
    ]
    classifiers = [
        fp.LogisticRegression(),
        fp.LogisticRegressionCV(Cs=[0.1, 1], cv=3),
        fp.PenalizedClassifier(alpha=0.05),
        fp.PenalizedClassifierCV(alphas=[0.1, 0.05], cv=3),
    ]
    predictors = [model.fit(X, y) for model in regressors]
    predictors += [model.fit(X, labels) for model in classifiers]
    predictors.append(fp.GammaRegressor().fit(X, y + 1))
    times = np.c_[y, X[:, 1] > -1]
    predictors.append(fp.Lasso(0.05, family=families.Cox()).fit(X, times, strata=X[:, 2] > 0))
    tasks = [
        fp.MultiTaskLasso(0.1),
        fp.MultiTaskElasticNet(0.1),
        fp.Lasso(0.1, family=families.MultiTask()),
    ]
    tasks += [fp.MultiTaskLassoCV(alphas=4, cv=3), fp.MultiTaskElasticNetCV(alphas=4, cv=3)]
    predictors += [model.fit(X, np.c_[y, X[:, 1]]) for model in tasks]
    predictors.append(fp.regularization_path(X, y, alphas=4))
    result = fp.minimize(losses.Gaussian(X, y), penalties.L1(1.0), method="fista")
    return X, [*predictors, result, fp.trend_filter(y, 1.0, full_output=True)]


def contents(item, X):
    """Return an object's public numbers, and its predictions, in plain types."""
    found = {"predictions": item.predict(X).tolist()} if hasattr(item, "predict") else {}
    for name, value in vars(item).items():
        if not name.startswith("_") and np.asarray(value, object).size:
            array = np.asarray(value)
            if array.dtype.kind in "biufU":
                found[name] = array.tolist()
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    (FOLDER / f"signatures-{fp.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    X, items = stored_objects()
    record = X, [(item, contents(item, X)) for item in items]
    (FOLDER / f"objects-{fp.__version__}.pickle").write_bytes(pickle.dumps(record, protocol=4))
