"""Dask collections as blocks of rows, and the rounds that read them. It knows of no model."""

try:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "fastprox needs dask and distributed for this. From fastprox's source folder, "
        'install them with: pip install ".[dask]"'
    ) from error
