"""Products, factorisations and matrix formats."""
