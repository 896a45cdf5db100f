"""
Survival on genes
=================

A Cox model for 295 patients with breast cancer, on the expression of 4919 genes. The data are
those of van Houwelingen and others (2006), from the package SurvSet.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split
from SurvSet.data import SurvLoader

import fastprox as fp

patients = SurvLoader().load_dataset("DBCD")["df"]
genes, outcome = patients.filter(like="num_gene"), patients[["time", "event"]]
X, X_new, y, y_new = train_test_split(genes, outcome, random_state=0, stratify=outcome["event"])

# %%
# Genes act in correlated sets, which an elastic net keeps together. The score is Harrell's
# concordance, for which a guess gets one half.
net = fp.penalties.ElasticNet(l1_ratio=0.5)
model = fp.PenalizedRegressorCV(net, family="cox", standardize=True, alphas=40, eps=0.1).fit(X, y)
fp.plot.cross_validation(model)
print(f"{np.count_nonzero(model.coef_)} genes; concordance {model.score(X_new, y_new):.2f}")

# %%
# Breslow's curves for three held-out patients.
ranked = np.argsort(model.predict(X_new))
chosen = ranked[[len(ranked) // 10, len(ranked) // 2, -len(ranked) // 10]]
years = np.linspace(0, 15, 200)
curves = model.predict_survival(X_new.iloc[chosen], years)
axes = plt.figure().subplots()
axes.step(years, curves.T, where="post", label=["low risk", "median risk", "high risk"])
axes.set(xlabel="years", ylabel="chance of survival", ylim=(0, 1.02))
axes.legend()
