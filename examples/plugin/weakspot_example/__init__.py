"""A strategy, a surrogate and a kind of system, built on the public interface of weakspot alone."""
