"""Multinomial regression: a damped Newton method whose products serve all classes at once."""
