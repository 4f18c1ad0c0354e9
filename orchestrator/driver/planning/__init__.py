"""What to run next: the target's batches, each proxy's share of its budget, and the seeded randomness."""
