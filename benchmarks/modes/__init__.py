"""Does a search find every cause of failure, and are its rules true? See docs/benchmarks.md, "Modes and rules"."""
