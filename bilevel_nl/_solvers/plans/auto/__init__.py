"""The default method. table.py is the whole plan, and the other files are its columns."""
