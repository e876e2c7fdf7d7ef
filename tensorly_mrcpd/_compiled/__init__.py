"""The optional compiled descent. Where it was not built, the array code does all the work."""

import functools
import importlib
import os
import warnings


def instruction_set() -> str | None:
    """The one with which the compiled descent runs, or None if it is absent or switched off."""
    return None if os.environ.get("MRCPD_COMPILED") == "0" else _quickest()


@functools.cache
def _quickest() -> str | None:
    try:
        kernel = importlib.import_module("._kernel", __name__)
    except ModuleNotFoundError:
        return None
    except ImportError as error:
        warnings.warn(
            f"The compiled module is installed but failed to load, so the slower array code runs. "
            f"Install tensorly-mrcpd again for this system. The cause: {error}",
            stacklevel=1,
        )
        return None
    return str(kernel.instruction_sets()[0])
