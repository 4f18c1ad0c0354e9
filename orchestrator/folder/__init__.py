"""Finding, opening, starting and reconfiguring a campaign's folder."""
