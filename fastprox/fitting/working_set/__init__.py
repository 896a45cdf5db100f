"""The back end for separable and group penalties, and for the fused lasso on a chain."""
