"""One fit. `fit.py` is the algorithm, and the other modules are its steps."""

from .estimate import Estimate
from .fit import default_fit
from .output import Output
from .problem import DEFAULTS, Problem, Schedule
from .starts import Start
from .task import Task
