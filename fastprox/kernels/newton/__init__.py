"""The one proximal Newton loop, with its working set, line search and stopping rules."""
