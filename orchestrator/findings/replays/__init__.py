"""Which scenarios a replay runs on another build, and what their results show."""
