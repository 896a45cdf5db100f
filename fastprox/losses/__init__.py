"""Losses: smooth or proximable functions of the coefficients."""
