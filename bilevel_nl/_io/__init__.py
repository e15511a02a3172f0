"""Files to plain data, and back. Each format has a folder, and formats.py picks one."""
