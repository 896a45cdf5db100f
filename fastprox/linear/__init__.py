"""Difference operators on a line, a grid or a graph, to be passed as `B`."""

from fastprox.linear.operators import Difference, Graph, Grid
from fastprox.naming import publish

__all__ = ["Difference", "Graph", "Grid"]
publish(globals())
