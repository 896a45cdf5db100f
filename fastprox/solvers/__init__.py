"""The toolbox's solvers. Private; `fastprox` exports what is public."""
