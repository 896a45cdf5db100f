"""The working-set solver for penalised generalised linear models."""
