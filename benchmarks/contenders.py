"""Who plays in the benchmark."""

from benchmarks.peers.botorch_models import MultiTask, QLogNei
from benchmarks.peers.map_elites import MapElites
from benchmarks.peers.optuna_samplers import OptunaGp, OptunaTpe
from orchestrator.bench.trial import Contender

DEFAULT = Contender.parse("fused")
MOST_FAILURES = Contender("fused:goal=failures", "fused", search={"goal": "failures"})
UNSCREENED = Contender.parse("fused:screening=0")
FROM_EACH_SIZE = [DEFAULT, Contender.parse("scout"), Contender.parse("random")]
OURS = [Contender.parse(name) for name in ("random", "proxy-top", "scout", "bnn-cv", "bnn-c", "gp-c", "bams")]
PEERS = [
    Contender(name, name, kind=kind)
    for name, kind in {
        "optuna-tpe": OptunaTpe,
        "optuna-gp": OptunaGp,
        "botorch-qlognei": QLogNei,
        "botorch-multitask": MultiTask,
        "pyribs": MapElites,
    }.items()
]
# By the paper's names. Its −MI-G is `bnn-cv`.
ABLATIONS = [
    Contender("Greedy", "scout", {"pick": "greedy"}),
    Contender("β=0 (n+k)", "scout", {"estimate": "surrogate-n+k"}),
    Contender("β=0", "scout", {"estimate": "surrogate"}),
    Contender("MI", "scout", {"estimate": "none"}),
    Contender("−MI-C", "scout", {"mi": False}),
]
