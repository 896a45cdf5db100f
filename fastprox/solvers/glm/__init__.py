"""Solvers that exploit the form of a penalised generalised linear model."""
