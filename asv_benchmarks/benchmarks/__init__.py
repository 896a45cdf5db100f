"""Benchmarks for airspeed velocity. From asv_benchmarks/: asv run --python=same."""
