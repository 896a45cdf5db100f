"""
A picture in colour
===================

Total variation removes noise and keeps edges. The photograph is danielbuechele's (CC BY 2.0), and
ships with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import fastprox as fp

clean = load_sample_image("china.jpg")[60:316, 80:336] / 255
noisy = clean + np.random.default_rng(0).normal(0, 0.15, clean.shape)

# %%
# The anisotropic penalty treats each direction and colour apart, and leaves blocks of false
# colour. The isotropic one takes the length of the whole gradient, so colours share their edges.
pictures = {
    "noisy": noisy,
    "anisotropic": fp.denoise_tv(noisy, 0.09, channel_axis=-1),
    "isotropic": fp.denoise_tv(noisy, 0.18, isotropic=True, channel_axis=-1),
}
panels = plt.figure(figsize=(10, 3.7), layout="constrained").subplots(1, 3)
for axes, (name, picture) in zip(panels, pictures.items(), strict=True):
    axes.imshow(picture.clip(0, 1))
    axes.set_title(f"{name}: {-10 * np.log10(np.mean((picture - clean) ** 2)):.1f} dB")
    axes.set_axis_off()
