import numpy as np

def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, the quickest first."""

def pack(
    *,
    parts: tuple[np.ndarray, ...],
    shape: tuple[int, ...],
    cut: int,
    scale: float,
    bases: tuple[np.ndarray | None, ...],
    mask: np.ndarray,
    mask_shape: tuple[int, ...],
    instruction_set: str,
) -> object:
    """Prepare a tensor for `descend`, which only reads it, so that threads may share it.

    The tensor is ``scale`` times the product of one or two ``parts``, a matrix whose rows run over
    the modes before ``cut``. A mode with a basis holds coordinates in its rows, and the factor of
    that mode is as long as they are. The entries are already multiplied by their weights, which
    ``mask`` holds as a matrix too. All are float32 or float64, with any strides. A float64 matrix
    whose rows or columns are contiguous is not copied.
    """

def descend(
    *,
    tensor: object,
    # The models, as (models, rank, the sum of the sizes).
    factors: np.ndarray,
    previous: np.ndarray,
    # An entry for each model; see `State` and `Run`.
    ridges: np.ndarray,
    squared_errors: np.ndarray,
    objectives: np.ndarray,
    streaks: np.ndarray,
    conditions: np.ndarray,
    changes: np.ndarray,
    n_made: np.ndarray,
    has_stopped: np.ndarray,
    # How to sweep; see `Rules` and `Scaling`.
    roles: tuple[int, ...],
    relaxation: float,
    balances: bool,
    energy: float,
    rounding: float,
    scaled_mode: int,
    scales: np.ndarray | None,
    # The fields of `Stop`.
    n_sweeps: int,
    span: int,
    flat: float,
    horizon: float,
    target: float,
    distance: float,
    gain: float,
    squared_error: float,
    degeneracy: float,
    # One byte, which ends the call with a KeyboardInterrupt once it is set. With None, signals do.
    cancelled: bytearray | None,
) -> bool:
    """Let each model of a batch descend, in place.

    True if one was left early, since its squared error would have fallen below ``rounding``.
    """
