"""The analysis applied to a snapshot: modes, the rate, trust in the proxies, and whether to go on."""
