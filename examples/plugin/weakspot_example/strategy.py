import numpy as np

from weakspot.plugins import Choices, Settings, Strategy, fit_surrogate


class UpperBoundSettings(Settings):
    surrogate: str = "gp"
    deviations: float = 2.0


class UpperBound(Strategy):
    """Runs the scenarios that may be worst: those with the highest upper confidence bound."""

    settings_type = UpperBoundSettings

    def propose(self, evidence, count, rng):
        points, target = evidence.domain.draw_untaken(count + 1000, evidence.taken, rng), evidence.target
        if not len(target) or not len(points):
            return Choices(points[:count], ("there is no result to go by",) * len(points[:count]))
        mean, sd = fit_surrogate(self.settings.surrogate, target.points.x, target.y, rng).predict(points.x)
        best = points[np.argsort(-(mean + self.settings.deviations * sd))[:count]]
        return Choices(best, ("its upper bound is among the highest",) * len(best))
