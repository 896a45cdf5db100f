"""Fits on Dask. The estimators come here by themselves when X is a Dask array or frame."""

import fastprox.fitting.blocks  # noqa: F401  # it says how to install Dask
from fastprox.distributed.concur import divide_and_concur

__all__ = ["divide_and_concur"]
