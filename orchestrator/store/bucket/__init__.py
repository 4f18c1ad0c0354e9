"""A campaign in an object store. All its promises rest on two writes: create if absent, and swap if unchanged."""
