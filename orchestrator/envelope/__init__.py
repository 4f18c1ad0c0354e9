"""Where the target is safe."""
