"""Self-contained HTML pages for one problem or a collection."""
