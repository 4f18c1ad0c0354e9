"""A campaign as figures and as a table. Nothing here writes to its folder."""
