"""The loops of the toolbox's methods."""
