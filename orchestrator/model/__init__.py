"""What we believe of the target: where it fails, where it ends in errors, and what is luck."""
