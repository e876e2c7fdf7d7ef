"""The package's own errors and warnings. A warning points at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("tensorly_mrcpd.", "tensorly.")


class Unsupported(TypeError, ValueError):
    """A call that is sound, and that TensorLy's own solvers may be able to serve."""


class NothingObserved(ValueError):
    """A mask hides every entry."""


class FitWarning(UserWarning):
    """A fit that returns no report is not what its caller would take it for.

    Either a ridge penalty has replaced a degenerate model, or the fit ended before it had met
    ``tol`` or made ``n_iter_max`` sweeps. `MRCPD` gives no such warning, as its report says more.

    Examples
    --------
    >>> import warnings
    >>> from tensorly_mrcpd import FitWarning, mrcpd
    >>> from tensorly.datasets import load_covid19_serology
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = mrcpd(load_covid19_serology().tensor, 3)
    >>> caught[0].category is FitWarning
    True
    """


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
