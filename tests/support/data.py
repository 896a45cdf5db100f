"""Other people's real data, read where it lies."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

FOLDER = Path(os.environ.get("FASTPROX_DATA", Path(__file__).parents[3] / "shared" / "data"))


def locate(name):
    path = FOLDER / name
    if not path.exists():
        reason = f"{name} is not in {FOLDER}; set FASTPROX_DATA to the folder that holds it"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def table(name):
    return pd.read_csv(locate(f"{name}.csv"))


def design_and_response(name):
    path = locate(f"{name}.npz")
    with np.load(path) as stored:
        X = scipy.sparse.load_npz(path) if "indptr" in stored else stored["X"]
        return X.astype(float), stored["y"].astype(float)
