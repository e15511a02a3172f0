"""The .nl format with its .row and .col files, and the .sol format."""
