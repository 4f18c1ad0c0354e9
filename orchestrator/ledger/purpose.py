"""Why a run exists, and how a proxy's runs are numbered."""

from enum import StrEnum


class Purpose(StrEnum):
    INITIAL = "initial"  # drawn at random to start with; for a proxy, part of its fill
    SEARCH = "search"  # chosen by the strategy
    AUDIT = "audit"  # drawn later, with a known probability, for the failure rate
    PAIRING = "pairing"  # a proxy's run of a scenario that the target runs
    SCREENING = "screening"  # a proxy's run of a candidate for the target
    RETRY = "retry"
    REPLAY = "replay"
    REPEAT = "repeat"  # of a scenario whose verdict differs from an earlier build's, to rule out luck
    SHRINK = "shrink"  # a milder scenario than its parent's, which failed
    IMPORTED = "imported"  # made before the campaign, so it uses no budget


class Numbering(StrEnum):
    """A proxy's runs are numbered in three sequences. The letter begins a run's id, as in `p12`."""

    FILL = "p"  # places in the space-filling sequence. In a finite domain, every scenario has one.
    CHOSEN = "d"  # other scenarios that the search asked for
    IMPORTED = "i"
