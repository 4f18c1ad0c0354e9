"""Where hosted systems run: a worker for each actor, and the sharing of a cluster's nodes among them."""
