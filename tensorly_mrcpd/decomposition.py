"""TensorLy's CP solvers under their own names and signatures, on this package's engine.

Import them from here, or put them in TensorLy's place with `use_mrcpd`. Unless you pass a ``tol``,
they converge the components, as ``tol="auto"`` does. A call that only TensorLy can serve, such as
one on a sparse tensor, goes to TensorLy; the logger "tensorly_mrcpd" says which ran.
"""

from ._api.adapters import (
    CP,
    CP_NN,
    CP_NN_HALS,
    non_negative_parafac,
    non_negative_parafac_hals,
    parafac,
)

__all__ = [
    "CP",
    "CP_NN",
    "CP_NN_HALS",
    "non_negative_parafac",
    "non_negative_parafac_hals",
    "parafac",
]
