"""What changed between two builds: in the scenarios that both ran, and in regions."""
