"""The scikit-learn face. Its public names are those at the top of `fastprox`."""
