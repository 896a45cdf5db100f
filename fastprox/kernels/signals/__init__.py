"""Solvers for signals on chains, grids and graphs."""
