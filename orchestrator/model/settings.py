"""The failure model's constants. Scores have a spread of about 1 on the model's scale."""

from dataclasses import dataclass

LogNormal = tuple[float, float]  # the median, and the standard deviation of the logarithm


@dataclass(frozen=True)
class ModelSettings:
    """An ablation changes one of these. A campaign always has the defaults."""

    results_mean: float = (
        1.0  # a search's results are worse than the domain's, so the prior mean of 0 lies under theirs
    )

    # The prior on a Gaussian process's hyperparameters
    useless: float = 0.2  # the chance that the proxies say nothing
    reversed: float = 0.08  # or the opposite
    trust: float = 0.8  # the target's expected rise for each unit that the proxies rise
    linear: LogNormal = (0.1, 1.0)
    curved: LogNormal = (0.1, 1.2)
    joint: LogNormal = (0.1, 1.2)
    spatial: LogNormal = (0.4, 1.2)
    spatial_without_proxies: LogNormal = (1.0, 0.5)
    noise: LogNormal = (0.03, 1.5)
    noise_of_proxies_alone: LogNormal = (0.2, 1.2)
    g_length: LogNormal = (1.2, 0.5)
    x_length: LogNormal = (0.7, 0.7)  # as a share of the distance between two random scenarios

    # How many processes of each origin are weighed, and how many are kept
    drawn: int = 96
    refitted: int = 32
    of_proxies_alone: int = 24
    kept: int = 8
    kept_of_proxies_alone: int = 2
    results_for_a_fit: float = 15  # from which lengths are also fitted by gradients
    tempering: float = 0.7  # the marginal likelihood is too sure of itself on few and chosen results

    # How many results are read
    weighing_rows: int = 100  # of the target's
    conditioning_rows: int = 400
    proxy_rows: int = 300  # of each proxy's, to fill the gaps between them


FOR_A_SEARCH, FOR_A_REPORT = ModelSettings(), ModelSettings(proxy_rows=1000)
