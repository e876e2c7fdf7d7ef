"""Draw the README's picture of components, beside this file."""

from pathlib import Path

import xarray as xr
from tensorly import datasets

from tensorly_mrcpd import MRCPD, plot

kinetic = datasets.load_kinetic()
names = ["sample", "emission (nm)", "excitation (nm)", "time (minutes)"]
data = xr.DataArray(kinetic.tensor, dict(zip(names, kinetic.ticks, strict=True)), names)
estimator = MRCPD(4, mask=~kinetic.missing_values_position, constraint="nonnegative").fit(data)
figure = plot.factors(estimator)[0].figure
figure.set_size_inches(12, 2.9)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
