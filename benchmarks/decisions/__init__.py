"""Comparisons and envelopes, against known truths."""
