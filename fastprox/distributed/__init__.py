"""Fits on Dask. The estimators come here by themselves when X is a Dask array or frame."""

try:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "fastprox needs dask and distributed for this. From fastprox's source folder, "
        'install them with: pip install ".[dask]"'
    ) from error

from fastprox.distributed.concur import divide_and_concur

__all__ = ["divide_and_concur"]
