"""One single-level program to its solution, by a library or by our own code. Nothing here knows of levels."""
