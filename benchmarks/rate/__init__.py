"""How well the failure rate is measured."""
