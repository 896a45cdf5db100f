"""Exact proximal operators."""
