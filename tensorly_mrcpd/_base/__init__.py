"""Backends and placement, small linear algebra, and what every layer shows or checks."""

from .arrays import floating_dtype, is_complex, real_or_modulus, squared_norm, to_host
from .backends import active_backend
from .backends.interface import Tensor
from .backends.numpy import HOST
from .checks import Rng
from .context import Context
from .display import shape_text
from .errors import NothingObserved, Unsupported, warn
from .linalg import Factors, balanced, nonzero, orthonormal, padded, squares, taken
from .models import SAME_COMPONENTS, agreement, batch_of, degeneracy, is_alive, leverage
from .modes import Groups, Modes, Sides, against_rest, group_sizes, is_matrix
from .monitor import Monitor
from .placement import SMALL_TENSOR
