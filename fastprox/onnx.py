"""Importing this module lets skl2onnx convert every fastprox estimator.

A graph gives what `predict` and `predict_proba` give with no `offset` or `trials`.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from onnx.helper import np_dtype_to_tensor_dtype
from skl2onnx import update_registered_converter
from skl2onnx.common import shape_calculator
from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, guess_proto_type
from skl2onnx.common.utils_classifier import get_label_classes

import fastprox
from fastprox.estimators.base_classifier import Classification
from fastprox.estimators.base_regressor import Regression

__all__: list[str] = []

_INVERSE_LINKS: dict[str, Any] = {
    "Identity": np.asarray,
    "Sigmoid": scipy.special.expit,
    "Exp": np.exp,
}
# A family's mean is one of those if it agrees with it to rounding, over the range of exp.
_PROBES, _ROUNDING = np.sinh(np.linspace(-7, 7, 1001)), 1e-13
_CLASSIFIER_OPTIONS = {
    "zipmap": [True, False, "columns"],
    "nocl": [True, False],
    "output_class_labels": [False, True],
    "raw_scores": [True, False],
}


@dataclasses.dataclass(frozen=True)
class _Graph:
    """The nodes of one estimator. Each method returns the name of the tensor that it adds."""

    scope: Any
    operator: Any
    container: Any

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(
            "f8" if isinstance(self.operator.inputs[0].type, DoubleTensorType) else "f4"
        )

    def constant(self, values: Any, dtype: Any = None) -> str:
        array = np.asarray(values, dtype or self.dtype)
        name: str = self.scope.get_unique_variable_name("constant")
        kind = np_dtype_to_tensor_dtype(array.dtype)
        self.container.add_initializer(name, kind, array.shape, array.ravel().tolist())
        return name

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        output: str = self.scope.get_unique_variable_name(kind.lower())
        name = self.scope.get_unique_operator_name(kind)
        self.container.add_node(kind, list(inputs), output, name=name, **attributes)
        return output

    def finish(self, *results: str) -> None:
        for result, output in zip(results, self.operator.outputs, strict=True):
            name = self.scope.get_unique_operator_name("Identity")
            self.container.add_node("Identity", result, output.full_name, name=name)

    def linear_predictor(self) -> str:
        model, kind = self.operator.raw_operator, np_dtype_to_tensor_dtype(self.dtype)
        if getattr(model, "categories_", None):
            raise ValueError(
                "A model with factors cannot be exported: put a OneHotEncoder before it in a "
                "pipeline, and export that"
            )
        coefs = model.coef_.toarray() if scipy.sparse.issparse(model.coef_) else model.coef_
        X = self.node("Cast", self.operator.inputs[0].full_name, to=kind)
        product = self.node("MatMul", X, self.constant(np.atleast_2d(coefs).T))
        return self.node("Add", product, self.constant(model.intercept_))

    def log_sigmoid(self, scores: str) -> str:
        """ONNX's own Sigmoid rounds small probabilities to zero, and their ratios are needed."""
        negated = self.node("Neg", scores)
        tail = self.node("Exp", self.node("Min", scores, negated))
        correction = self.node("Log", self.node("Add", tail, self.constant(1)))
        return self.node("Sub", self.node("Min", scores, self.constant(0)), correction)


def _convert_regressor(scope: Any, operator: Any, container: Any) -> None:
    graph, family = _Graph(scope, operator, container), operator.raw_operator._family
    for kind, function in _INVERSE_LINKS.items():
        if np.allclose(family.mean(_PROBES), function(_PROBES), rtol=_ROUNDING, atol=_ROUNDING):
            return graph.finish(graph.node(kind, graph.linear_predictor()))
    raise ValueError(
        f"family {family!r} has a mean_at of its own, which cannot be exported: "
        "only the identity, the logistic function and exp can"
    )


def _convert_classifier(scope: Any, operator: Any, container: Any) -> None:
    graph, model = _Graph(scope, operator, container), operator.raw_operator
    logits = scores = graph.linear_predictor()
    if len(model.classes_) == 2:
        scores = graph.node("Mul", scores, graph.constant([-1, 1]))
        logits = graph.node("Mul", scores, graph.constant(model._log_odds_scale / 2))
    elif not model._family._joint:
        logits = graph.log_sigmoid(scores)
    classes = get_label_classes(scope, model)
    labels = graph.constant(classes, object if isinstance(classes[0], str) else np.int64)
    best = graph.node("Gather", labels, graph.node("ArgMax", scores, axis=1, keepdims=0))
    raw = container.get_options(model, {"raw_scores": False})["raw_scores"]
    result = scores if raw else graph.node("Softmax", logits, axis=1)
    graph.finish(best, graph.node("Cast", result, to=guess_proto_type(operator.outputs[1].type)))


def _classifier_shapes(operator: Any) -> None:
    shape_calculator.calculate_linear_classifier_output_shapes(operator)
    result = operator.outputs[1]
    if any(reader.type == "SklearnZipMap" for reader in result.operators_inputs_):
        result.type = FloatTensorType(result.type.shape)  # ZipMap takes no doubles


def _register(kind: type) -> None:
    alias = f"Fastprox{kind.__name__}"
    if issubclass(kind, Regression):
        shapes = shape_calculator.calculate_linear_regressor_output_shapes
        update_registered_converter(kind, alias, shapes, _convert_regressor)
    elif issubclass(kind, Classification):
        shapes, options = _classifier_shapes, _CLASSIFIER_OPTIONS
        update_registered_converter(kind, alias, shapes, _convert_classifier, options=options)


for _name in fastprox.__all__:
    if isinstance(_item := getattr(fastprox, _name), type):
        _register(_item)
