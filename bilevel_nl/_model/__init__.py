"""The partition, the evaluators, the structure and the KKT form."""
