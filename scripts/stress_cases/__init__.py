"""Random problems for `scripts/stress.py`, and judges that share no code with the solvers."""
