"""The source of the example's FMU, which stands in for one from a modelling tool.

pip install pythonfmu && pythonfmu build -f cruise_model.py
"""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Cruise(Fmi2Slave):
    """A cruise control meets a slope after two seconds, and a headwind that varies."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.mass, self.slope, self.lag = 1500.0, 0.0, 0.5
        self.error = self.force = self.integral = 0.0
        self.wind = 0.0
        self.register_variable(Real("wind", causality=Fmi2Causality.input))
        for name in ("mass", "slope", "lag"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
            )
        for name in ("error", "force"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def do_step(self, current_time, step_size):
        self.integral += self.error * step_size
        wanted = min(max(-900 * self.error - 150 * self.integral, -1500), 3000)
        self.force += (wanted - self.force) * step_size / (self.lag + step_size)
        gravity = 9.81 * self.slope / 100 if current_time >= 2 else 0.0
        drag = 0.45 * self.wind * (self.wind + 60)  # beyond that in still air, at 30 m/s
        self.error += ((self.force - drag) / self.mass - gravity) * step_size
        return True
