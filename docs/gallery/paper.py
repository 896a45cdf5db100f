"""
The paper's own: prostate cancer under an Lq penalty
====================================================

Polson, Scott and Willard (2015) end with the data of Stamey and others (1989), which come here
from the package faraway.
"""

import matplotlib.pyplot as plt
from faraway.datasets import prostate

import fastprox as fp
from fastprox import losses, penalties

men = prostate.load()
men.loc[men["lweight"] > 6, "lweight"] = 3.804438  # the known misprint in row 32
y = men.pop("lpsa")
X = (men - men.mean()) / men.std()

# %%
# The lasso's coefficients grow from zero. With q = 1/2 they jump in, nearly at their full size.
panels = plt.figure(figsize=(10, 4), layout="constrained").subplots(1, 2, sharey=True)
for axes, penalty in zip(panels, [penalties.L1(), penalties.Lq(q=0.5)], strict=True):
    fp.plot.path(fp.regularization_path(X, y, penalty), axes).set_title(repr(penalty))

# %%
# The toolbox runs the paper's methods on one problem, here a lasso, and records their progress.
problem = losses.Gaussian(X.to_numpy(), y - y.mean()), penalties.L1(2.0)
runs = [fp.minimize(*problem, method=method) for method in ("ista", "fista", "admm")]
fp.plot.convergence(runs)
