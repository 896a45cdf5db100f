"""From a model and its rows to fits: the path driver, its back ends, and cross-validation."""
