"""Units for variables, rows and objectives."""
