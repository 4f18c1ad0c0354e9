"""Where scenarios come from: spaces and pools, their parameters and constraints, and sampling."""
