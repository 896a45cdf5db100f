"""Compiled code for times to an event."""
