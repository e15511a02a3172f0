"""Running many problems, each in its own process."""
