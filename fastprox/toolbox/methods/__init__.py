"""From a workspace and settings to a compiled method, ready to iterate. Private."""
