"""`minimize`, and the paper's methods for any loss and penalty."""
