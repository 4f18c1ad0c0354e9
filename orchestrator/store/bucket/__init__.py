"""A campaign in an object store. It relies on two conditional writes: create-if-absent and compare-and-swap."""
