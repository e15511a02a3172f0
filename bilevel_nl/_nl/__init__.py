"""The file formats: .nl to plain data and back, names, and .sol."""
