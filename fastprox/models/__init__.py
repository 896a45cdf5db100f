"""Fits, paths, cross-validation and the signal functions. Private."""
