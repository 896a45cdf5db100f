"""The compiled loops of regressions with structured penalties."""
