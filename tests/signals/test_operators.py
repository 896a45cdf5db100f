import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from fastprox.linear import Difference, Graph, Grid
from tests.support.signals import divided_differences

VALUES = np.random.default_rng(0).normal(size=24)


@pytest.mark.parametrize("order", range(5))
def test_differences(order):
    x = np.cumsum(np.abs(VALUES))
    assert_allclose(Difference(24, order) @ VALUES, np.diff(VALUES, order + 1))
    uneven = Difference(24, order, x)
    assert_allclose(uneven.to_sparse().toarray(), divided_differences(x, order).toarray())
    assert_allclose(uneven @ x**order, 0, atol=1e-6)


def test_too_few_values_have_no_differences():
    assert Difference(2, 3).to_sparse().shape == Difference(2, 3).shape == (0, 2)
    assert Graph([], 3).to_sparse().shape == (0, 3)


def test_grid_rows_go_axis_by_axis():
    cube = VALUES.reshape(2, 1, 3, 4)
    expected = np.concatenate([np.diff(cube, axis=axis).ravel() for axis in range(4)])
    assert_allclose(Grid(cube.shape) @ VALUES, expected)


def test_graph_rows_follow_the_edges():
    graph = Graph([[2, 0], [1, 1], [0, 1]], 4, [2, 5, 3])
    assert_array_equal(graph.to_sparse().toarray(), [[2, 0, -2, 0], [0, 0, 0, 0], [-3, 3, 0, 0]])


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_a_symmetric_pair_counts_once(form):
    graph = Graph(scipy.sparse.csr_matrix([[0, 2, 0], [2, 7, 0], [3, 0, 0]]).asformat(form))
    assert_array_equal(graph.edges, [[0, 1], [0, 2]])
    assert_array_equal(graph.weights, [2, 3])


@pytest.mark.parametrize("operator", [Difference(6, 1), Grid((2, 3)), Graph([[5, 0], [1, 2]])])
def test_operators_are_frozen_canonical_and_picklable(operator):
    matrix = operator.to_sparse()
    assert (matrix.format, matrix.dtype, matrix.shape) == ("csr", np.float64, operator.shape)
    assert matrix.has_canonical_format
    assert_array_equal(pickle.loads(pickle.dumps(operator)) @ np.eye(6), matrix.toarray())
    with pytest.raises(dataclasses.FrozenInstanceError):
        operator.size = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Difference(0), "size must be at least 1"),
        (lambda: Difference(3, -1), "order must be at least 0"),
        (lambda: Difference(3, 1, [0, 1, 1]), "strictly increasing"),
        (lambda: Difference(3) @ np.ones(4), "length 3"),
        (lambda: Grid((2, 0)), "shape must be at least 1"),
        (lambda: Graph([[0, 3]], 3), "node 3, out of range"),
        (lambda: Graph([[0, -1]]), "node -1, out of range"),
        (lambda: Graph([[0, 1.5]]), "whole"),
        (lambda: Graph([[0, np.nan]]), "NaN"),
        (lambda: Graph(np.ones((3, 3))), r"\(m, 2\)"),
        (lambda: Graph([[0, 1]], weights=[-1]), "weights must not be negative"),
        (lambda: Graph([[0, 1]], weights=[1, 2]), "weights must have 1 entries"),
        (lambda: Graph(scipy.sparse.eye_array(2, 3)), "must have shape"),
        (lambda: Graph(scipy.sparse.csr_array([[0, -1], [0, 0]])), "negative"),
        (lambda: Graph(scipy.sparse.csr_array([[0, 1], [2, 0]])), "symmetric"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
