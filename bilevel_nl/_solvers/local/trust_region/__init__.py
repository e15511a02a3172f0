"""The two trust-region methods, and the model that they share."""
