"""Steps that improve a model, and the constraints that they keep."""

from .als import RELAXATION, Sweeper, balanced_within, equations_at, swept_once
from .constraints import Constraint, projected
from .descent import Descent
from .kernel import NEGLIGIBLE, Stop, suits_kernel
from .updates import Rules
