"""Compiled code only. Private."""
