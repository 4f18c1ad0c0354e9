import numpy as np
from scipy.interpolate import LinearNDInterpolator

from weakspot.plugins import System


class Lookup(System):
    """Interpolates a measured map: a CSV file with a column for each of two or more parameters, then one metric."""

    @classmethod
    def check(cls, options, names, home):
        path = home / options["file"]
        if not path.is_file():
            raise ValueError(f"there is no file {path}; a path is relative to the campaign file")
        *inputs, _ = np.genfromtxt(path, delimiter=",", names=True).dtype.names
        if set(inputs) != set(names):
            raise ValueError(f"{path.name} has the parameters {', '.join(inputs)}; give the space the same")

    def __init__(self, file):
        table = np.genfromtxt(file, delimiter=",", names=True)
        *self.inputs, self.metric = table.dtype.names
        places = np.column_stack([table[name] for name in self.inputs])
        self.interpolate = LinearNDInterpolator(places, table[self.metric], rescale=True)

    def __call__(self, scenario, seed):
        value = self.interpolate(*(scenario[name] for name in self.inputs))
        return {"invalid": "it lies outside the map"} if np.isnan(value) else {self.metric: value}
