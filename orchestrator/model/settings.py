"""The failure model's constants. Scores have a spread of about 1 on the model's scale."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModelSettings:
    """An ablation changes one of these. A campaign always has the defaults."""

    # Each hyperparameter has a log-normal prior. These are the medians.
    offset: float = 0.3  # the variance of a constant
    error: float = 0.05  # of the noise, and of each other way in which the proxies may be wrong
    proxy_weight: float = 0.3  # the inverse squared length along what a proxy says
    depth: float = 2.0  # how far the process for blind spots lies under the edge of failure
    spread: float = 2.0  # the standard deviation of the logarithm
    spread_of_blind_spots: float = 0.5  # for their depth and variance; narrow, so that no fit removes them
    blur: float = 0.15  # the share of a signal's duration over which its points act alike

    pairs: int = 6  # of processes
    steps: int = 20  # of gradient ascent
    fitting_rows: int = 100  # of the target's results, to which hyperparameters are fitted
    conditioning_rows: int = 400

    censoring: bool = True  # without it, verdicts and capped scores are taken for exact ones
    slopes: bool = True  # of the proxies, as terms
    networks: bool = True  # without them, a Gaussian process emulates every proxy from a sample of its runs
    every_proxy_run: bool = False  # without it, the networks wait until a proxy's runs have doubled


FOR_A_SEARCH, FOR_A_REPORT = ModelSettings(), ModelSettings(every_proxy_run=True)


@dataclass(frozen=True)
class CalibrationSettings:
    """Likewise, for the fit of a proxy's uncertain values."""

    rounds: int = 8  # of regression and sampling
    steps: int = 24  # of each chain, in a round
    nearest: int = 3  # reruns for each term of the regression, that lie within its reach
    reach: float = 3.0  # at least, in squared standard deviations of the posterior for each value
    tails: float = (
        1.0  # the degrees of freedom of Student's t. A search seeks blind spots, so many runs may be in one.
    )
    earlier: float = 0.9  # the prior chance that the values are those of the earlier build

    bagging: bool = True  # without it, every draw has every run
    offsets: bool = True  # without them, a discrepancy is only scatter
    curvature: bool = True  # without it, the regression is linear
    shrinkage: bool = True  # of slopes that may be noise


FOR_A_CALIBRATION = CalibrationSettings()
