"""Where hosted systems run: a thread for each actor, and the sharing of a cluster's nodes among them."""
