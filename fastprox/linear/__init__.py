"""Difference, grid and graph operators."""
