"""Users' own losses and penalties, with fields in every form."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from fastprox import losses, penalties

A = np.array([[100, 2, 0], [3, 120, 1], [0, 5, 90], [7, 1, 1]])
Y = np.array([1, 0, 1, 1])
POINT = np.array([0.25, -0.5, 1.5])

FORMS = {
    "int64": np.array,
    "int8": lambda array: array.astype(np.int8),
    "float32": lambda array: array.astype(np.float32),
    "float16": lambda array: array.astype(np.float16),
    "big-endian": lambda array: array.astype(">f8"),
    "objects": lambda array: array.astype(object),
    "strided": lambda array: np.repeat(array.astype(float), 2, axis=0)[::2],
    "fortran": lambda array: np.asfortranarray(array, dtype=float),
    "list": lambda array: array.tolist(),
    "pandas": lambda array: pd.DataFrame(array) if array.ndim == 2 else pd.Series(array),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


class Squares(losses.Loss):
    A: np.ndarray
    y: np.ndarray

    def evaluate(self, x):
        residual = self.residual(x)
        return residual @ residual / 2

    def gradient_into(self, x, out):
        gradient = self.residual(x) @ self.A
        for j in range(len(x)):
            out[j] = gradient[j]

    def residual(self, x):
        residual = np.empty_like(self.y)  # would truncate if y were left as integers
        fitted = self.A @ x
        for i in range(len(residual)):
            residual[i] = fitted[i] - self.y[i]
        return residual


class Chosen(losses.Loss):
    slopes: np.ndarray
    columns: np.ndarray

    def evaluate(self, x):
        return x[self.columns[0]] * (self.slopes @ x)

    def gradient_into(self, x, out):
        for j in range(len(x)):
            out[j] = x[self.columns[0]] * self.slopes[j]
        out[self.columns[0]] += self.slopes @ x


class Tilt(penalties.Penalty):
    slopes: np.ndarray

    def evaluate(self, z):
        return self.slopes @ z

    def prox_into(self, v, step, out):
        for j in range(len(v)):
            out[j] = v[j] - step * self.slopes[j]


@each_form
def test_a_loss_takes_its_arrays_in_any_form(form):
    loss, residual = Squares(form(A), form(Y)), A @ POINT - Y
    assert_allclose(loss(POINT), residual @ residual / 2)
    assert_allclose(loss.gradient(POINT), residual @ A)


@each_form
def test_a_penalty_takes_its_arrays_in_any_form(form):
    penalty = Tilt(form(A[0]))
    assert_allclose(penalty(POINT), A[0] @ POINT)
    assert_allclose(penalty.prox(POINT, 0.5), POINT - 0.5 * A[0])
    assert pickle.loads(pickle.dumps(penalty)) == penalty


def test_indices_stay_integers_beside_integers_that_are_converted():
    assert_allclose(Chosen(A[0], [2])(POINT), POINT[2] * (A[0] @ POINT))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (scipy.sparse.csr_array(A), "is a sparse matrix"),
        (scipy.sparse.coo_matrix(A), "is a sparse matrix"),
        ([[1.0], [1.0, 2.0]], "is not a rectangular array"),
        (["a", "b"], "holds text"),
        (np.ma.masked_equal(A, 0), "has masked entries"),
        (None, "is a NoneType"),
    ],
)
def test_a_field_that_cannot_be_converted_is_refused_by_name(value, cause):
    with pytest.raises((TypeError, ValueError), match=f"field 'A' {cause}"):
        Squares(value, Y)(POINT)
    with pytest.raises((TypeError, ValueError), match=f"field 'slopes' {cause}"):
        Tilt(value)(POINT)


def test_fields_that_the_methods_cannot_use_are_described():
    with pytest.raises(TypeError, match=r"Squares\(A: float, y: 1-d float64 array\) cannot be"):
        Squares(2.0, Y / 2)(POINT)
