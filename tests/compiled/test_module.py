"""The module checks its own arguments, shares the interpreter, and may be absent."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import RANK, congruence, dense, hide, planted
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mrcpd import MRCPD, mrcpd
from tensorly_mrcpd._solvers.kernel import State, Stop

MATRIX = np.random.default_rng(0).random((4, 30))


def packed(kernel, **changes):
    arguments = {
        "parts": (MATRIX,),
        "shape": (4, 5, 6),
        "cut": 1,
        "mask": np.ones((1, 1)),
        "mask_shape": (1, 1, 1),
        "scale": 1.0,
        "bases": (None,) * 3,
        "instruction_set": kernel.instruction_sets()[0],
    }
    return kernel.pack(**arguments | changes)


def descended(kernel, n_models=1, **changes):
    start = np.random.default_rng(1).random((1, 2, 15)).repeat(n_models, axis=0)
    arguments = State.at_start([start])._asdict() | Stop(3)._asdict()
    arguments |= {name: np.zeros(n_models) for name in ("ridges", "n_made", "has_stopped")}
    arguments |= {
        "tensor": packed(kernel),
        "factors": start,
        "previous": start.copy(),
        "roles": (0, 0, 0),
        "relaxation": 1.0,
        "balances": True,
        "energy": float(np.sum(MATRIX**2)),
        "rounding": 0.0,
        "scaled_mode": 0,
        "scales": None,
        "cancelled": None,
    } | changes
    kernel.descend(**arguments)
    return arguments["factors"]


def unaligned(array):
    shifted = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    shifted[...] = array
    return shifted


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parts": ()}, "one matrix, or the product of two"),
        ({"parts": (MATRIX.T,)}, "do not match the shape"),
        ({"parts": (MATRIX, MATRIX)}, "do not match the shape"),
        ({"parts": (MATRIX.ravel(),)}, "must be matrices"),
        ({"parts": (MATRIX.astype(int),)}, "float32 or float64"),
        ({"parts": (MATRIX.astype(complex),)}, "float32 or float64"),
        ({"parts": (MATRIX.astype(MATRIX.dtype.newbyteorder()),)}, "float32 or float64"),
        ({"parts": (np.ones((4, 0)), np.ones((0, 30)))}, "empty or too large"),
        ({"parts": (np.broadcast_to(1.0, (4, 2**40)),)}, "empty or too large"),
        ({"shape": (4, 0, 6)}, "empty or too large"),
        ({"shape": (4, 2**32, 2**32)}, "empty or too large"),
        ({"shape": (1,) * 65}, "64 in all"),
        ({"cut": 0}, "Each side needs a mode"),
        ({"cut": 3}, "Each side needs a mode"),
        ({"cut": -1}, "Each side needs a mode"),
        ({"mask_shape": (1, 1)}, "the tensor's, or 1"),
        ({"mask_shape": (2, 1, 1)}, "the tensor's, or 1"),
        ({"mask_shape": (4, 1, 1)}, "does not match its shape"),
        ({"instruction_set": "abacus"}, "no instruction set abacus"),
        ({"bases": (None,)}, "needs a basis"),
        ({"bases": (MATRIX.T, None, None)}, "basis does not match"),
    ],
)
def test_a_bad_tensor_is_refused(compiled, changes, message):
    with pytest.raises(ValueError, match=message):
        packed(compiled, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tensor": MATRIX}, "PyCapsule"),
        ({"factors": np.ones((2, 15))}, "factors must be"),
        ({"factors": np.ones((1, 2, 14))}, "factors must be"),
        ({"factors": np.ones((1, 2, 15), np.float32)}, "factors must be"),
        ({"factors": unaligned(np.ones((1, 2, 15)))}, "factors must be"),
        ({"factors": np.ones((1, 2, 30))[..., ::2]}, "contiguous"),
        ({"factors": np.frombuffer(bytes(240)).reshape(1, 2, 15)}, "read-only"),
        ({"factors": np.ones((1, 0, 15))}, "rank must be"),
        ({"factors": np.ones((1, 2000, 15))}, "rank must be"),
        ({"previous": np.ones((1, 3, 15))}, "factors must be"),
        ({"streaks": np.ones(2)}, "states must be"),
        ({"roles": (0, 0)}, "needs a role"),
        ({"roles": (0, 0, 3)}, "needs a role"),
        ({"roles": (2, 2, 2)}, "Every mode is fixed"),
        ({"n_sweeps": -1}, "must not be negative"),
        ({"span": 0}, "span must be positive"),
        ({"scaled_mode": 3}, "not one of the tensor's"),
        ({"scaled_mode": -1}, "not one of the tensor's"),
        ({"scales": np.ones((1, 5))}, "scales must be"),
    ],
)
def test_a_bad_descent_is_refused(compiled, changes, message):
    with pytest.raises(ValueError, match=message):
        descended(compiled, **changes)


@pytest.mark.parametrize("changes", [{"parts": [MATRIX]}, {"mask": None}, {"shape": (4, 5, "6")}])
def test_a_wrong_type_is_refused(compiled, changes):
    with pytest.raises(TypeError):
        packed(compiled, **changes)


@pytest.mark.parametrize(
    "matrix",
    [
        np.asfortranarray(MATRIX),
        MATRIX[::-1].copy()[::-1],
        MATRIX[:, ::-1].copy()[:, ::-1],
        np.repeat(MATRIX, 2, axis=1)[:, ::2],
        np.repeat(MATRIX, 2, axis=0)[::2],
        unaligned(MATRIX),
    ],
)
def test_any_strides_give_the_same_sweeps(compiled, matrix):
    found = descended(compiled, tensor=packed(compiled, parts=(matrix,)))
    assert_allclose(found, descended(compiled), rtol=1e-10)


def test_arguments_go_by_name_and_none_may_be_missing(compiled):
    with pytest.raises(TypeError, match="by name"):
        compiled.descend(packed(compiled))
    with pytest.raises(TypeError, match="is missing"):
        compiled.descend(tensor=packed(compiled))


def test_each_model_has_a_ridge_of_its_own(compiled):
    together = descended(compiled, 2, ridges=np.array([0.1, 2.0]))
    apart = [descended(compiled, ridges=np.array([ridge]))[0] for ridge in (0.1, 2.0)]
    assert_array_equal(together, apart)
    assert not np.allclose(*apart)


def test_python_exits_cleanly_while_a_daemon_thread_descends(compiled):
    """The object that is slow to go gives the thread time to ask for the lock."""
    script = f"""
import sys, threading, time
sys.path[:0] = {sys.path!r}
import {__name__} as tests
from tensorly_mrcpd._compiled import _kernel

class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

slow = Slow()
options = dict(kernel=_kernel, n_sweeps=2**62)
threading.Thread(target=tests.descended, kwargs=options, daemon=True).start()
time.sleep(0.1)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_tensor_outlives_the_array_that_it_was_made_from(compiled):
    tensor = packed(compiled, parts=(MATRIX.copy(),))
    # This would take the place of an array that had been freed.
    np.zeros_like(MATRIX)
    assert_array_equal(descended(compiled, tensor=tensor), descended(compiled))


WILD = st.sampled_from([0.0, 1.0, -1.0, 1e-320, 1e200, -1e308, np.inf, np.nan])


@settings(max_examples=200)
@given(st.lists(WILD, min_size=12, max_size=12), st.tuples(*[st.integers(0, 1)] * 3))
def test_no_number_makes_it_crash_or_write_to_the_tensor(compiled, numbers, roles):
    values, mask, factors = MATRIX.copy(), 1.0 * hide(MATRIX.shape, 0.1), np.ones((1, 9, 15))
    values[1, 2], mask[2, 3], factors[0, 4, 5], scale, streak, *rest = numbers
    kept = values.copy()
    descended(
        compiled,
        tensor=packed(compiled, parts=(values,), mask=mask, mask_shape=(4, 5, 6), scale=scale),
        factors=factors,
        previous=factors,
        streaks=np.array([streak]),
        ridges=np.array(rest[:1]),
        roles=roles,
        span=2,
        n_sweeps=13,
        distance=1e-6,
        degeneracy=1.0,
        **dict(
            zip(
                ("relaxation", "energy", "rounding", "flat", "horizon", "target"),
                rest[1:],
                strict=True,
            )
        ),
    )
    assert_array_equal(values, kept)


def test_it_leaves_the_processors_handling_of_tiny_numbers_as_it_was(compiled):
    descended(compiled)
    assert np.finfo(float).tiny / np.float64(4) > 0


@pytest.mark.skipif(sys.platform == "win32", reason="It has no signals between threads.")
def test_other_threads_run_during_a_descent_and_ctrl_c_ends_it(compiled):
    """The descent never ends by itself, and the signal comes from a thread that needs the lock."""
    script = f"import sys; sys.path[:0] = {sys.path!r}; import {__name__} as m; m.interrupt()"
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120) == b"ended\n"


def interrupt():
    from tensorly_mrcpd._compiled import _kernel

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        descended(_kernel, n_sweeps=2**62)
        return
    print("ended")


def test_fits_in_many_threads_repeat_a_fit_in_one(compiled):
    tensor, mask = planted((30, 31, 32), 6, 0.3, kind="positive")[0], hide((30, 31, 32), 0.1)
    alone = dense(mrcpd(tensor, 4, mask=mask))
    with ThreadPoolExecutor(4) as pool:
        for model in pool.map(lambda _: mrcpd(tensor, 4, mask=mask), range(8)):
            assert_array_equal(dense(model), alone)


@pytest.mark.parametrize("options", [{}, {"constraint": "nonnegative"}, {"l2_reg": 0.01}])
def test_the_report_says_which_code_ran_and_both_find_one_model(compiled, monkeypatch, options):
    tensor = planted((12, 13, 14), 5, 0.1, kind="positive")[0]
    quick = MRCPD(RANK, **options).fit(tensor)
    monkeypatch.setenv("MRCPD_COMPILED", "0")
    plain = MRCPD(RANK, **options).fit(tensor)
    assert f"compiled code ({compiled.instruction_sets()[0]})" in str(quick.report_)
    assert "array code" in str(plain.report_)
    assert quick.report_.error == pytest.approx(plain.report_.error, rel=1e-4)
    assert congruence(plain.decomposition_.factors, quick.decomposition_.factors) > 0.9999


def test_complex_numbers_are_left_to_the_array_code(compiled):
    assert "array code" in str(MRCPD(RANK).fit(planted(kind="complex")[0]).report_)


def test_without_the_module_the_array_code_runs():
    script = (
        "import sys; sys.modules['tensorly_mrcpd._compiled._kernel'] = None; import numpy as np;"
        "from tensorly_mrcpd import MRCPD;"
        "print(MRCPD(2).fit(np.random.default_rng(0).random((4, 5, 6))).report_)"
    )
    assert "array code" in subprocess.check_output([sys.executable, "-c", script], text=True)
