"""What to run next: the target's batches, and each proxy's runs. When to run it is the driver's concern."""
