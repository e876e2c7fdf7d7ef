import numpy as np

def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, the quickest first."""

def pack(
    parts: tuple[np.ndarray, ...],
    shape: tuple[int, ...],
    cut: int,
    mask: np.ndarray,
    mask_shape: tuple[int, ...],
    scale: float,
    instruction_set: str,
    /,
) -> object:
    """Prepare a tensor for `descend`, which only reads it, so that threads may share it.

    The tensor is ``scale`` times the product of one or two ``parts``, a matrix whose rows run over
    the modes before ``cut``. Its entries are already multiplied by their weights, which ``mask``
    holds in the same way. All are float32 or float64, with any strides. A float64 matrix whose
    rows or columns are contiguous is not copied.
    """

def descend(
    tensor: object,
    factors: np.ndarray,
    previous: np.ndarray,
    states: np.ndarray,
    rules: tuple[tuple[int, ...], float, float, bool, float, float],
    stop: tuple[int, int, float, float, float, float],
    scaled_mode: int = 0,
    scales: np.ndarray | None = None,
    /,
) -> None:
    """Let each model of a batch descend, in place. `job.hpp` names the fields of the arguments."""
