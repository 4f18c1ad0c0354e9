"""A campaign's findings as a page or as JSON."""
