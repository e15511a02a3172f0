"""The rewritings that bring a model to one form however it was written, each with its way back. Begin at chain.py."""
