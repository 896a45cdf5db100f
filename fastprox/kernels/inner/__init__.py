"""Quadratic models of the loss, and the inner solvers that minimise them."""
