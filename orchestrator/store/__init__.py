"""The record of a campaign: its events, the state that they add up to, and where they are kept."""
