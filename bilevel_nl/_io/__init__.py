"""Files to plain data, and back. Each format has a folder, and a row in the table of formats.py."""
