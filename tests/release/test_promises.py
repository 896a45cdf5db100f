"""Programs written against a release keep working, and what they stored keeps opening."""

import io
import json
import pickle

import numpy as np
import pytest

import fastprox as fp
from tests.support.release import FOLDER, SUBMODULES, contents, signatures, stored_objects


def recorded(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.name)


def test_the_public_surface_is_the_recorded_one():
    assert signatures() == json.loads((FOLDER / f"signatures-{fp.__version__}.json").read_text())
    assert (FOLDER / f"objects-{fp.__version__}.pickle").exists()


@recorded("signatures-*.json")
def test_released_calls_still_work(path):
    present = signatures()
    for name, released in json.loads(path.read_text()).items():
        positional = [entry for entry in released if entry[1].startswith("POSITIONAL")]
        assert present[name][: len(positional)] == positional, name
        assert [entry for entry in released if entry not in present[name]] == [], name
        added = [entry for entry in present[name] if entry not in released]
        assert all(default is not None for _, _, default in added), name


@recorded("objects-*.pickle")
def test_stored_objects_open_whole(path):
    X, stored = pickle.loads(path.read_bytes())
    for item, expected in stored:
        found = contents(item, X)
        if np.asarray(expected.get("predictions", "")).dtype.kind == "f":
            np.testing.assert_allclose(
                found["predictions"], expected.pop("predictions"), atol=1e-12
            )
        np.testing.assert_equal({name: found[name] for name in expected}, expected)


def test_every_estimator_is_stored_and_pickles_name_only_public_classes():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(stored_objects()))).load()
    modules = {module for module, _ in named if module.startswith("fastprox")}
    assert modules <= {"fastprox", *(f"fastprox.{name}" for name in SUBMODULES)}
    assert {("fastprox", name) for name in fp.__all__ if name[0].isupper()} <= named
