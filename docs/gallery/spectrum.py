"""
A spectrum: fused coefficients, and a baseline
==============================================

Near-infrared absorbance of 215 samples of meat at 100 wavelengths, with their fat content. The
data were recorded by Tecator (Borggaard and Thodberg, 1992), and come from the package faraway.
"""

import matplotlib.pyplot as plt
import numpy as np
from faraway.datasets import meatspec

import fastprox as fp
from fastprox.linear import Difference

samples = meatspec.load()
fat, spectra = samples.pop("fat").to_numpy(), samples.to_numpy()
wavelengths, known, new = np.linspace(850, 1050, 100), slice(172), slice(172, None)

# %%
# Neighbouring wavelengths are nearly alike, so the lasso picks among them at random. A penalty on
# differences gives flat bands, or for order 1 a broken line.
axes = plt.figure().subplots()
for order, name in enumerate(["fused lasso", "trend filter"]):
    model = fp.PenalizedRegressorCV(B=Difference(100, order), alphas=25, eps=1e-7, rule="1se")
    model.fit(spectra[known], fat[known])
    label = f"{name}: held-out $R^2$ = {model.score(spectra[new], fat[new]):.2f}"
    axes.plot(wavelengths, model.coef_, label=label)
axes.set(xlabel="wavelength, nm", ylabel="coefficient")
axes.legend()

# %%
# A trend filter of a low quantile runs beneath the peaks, and so finds a baseline.
spectrum = spectra[fat.argmax()]
baseline = fp.trend_filter(spectrum, 10.0, family=fp.families.Quantile(0.05))
axes = plt.figure().subplots()
axes.plot(wavelengths, np.c_[spectrum, baseline], label=["spectrum", "baseline"])
axes.set(xlabel="wavelength, nm", ylabel="absorbance")
axes.legend()
