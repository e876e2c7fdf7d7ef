"""Who holds the switch on, and with which options."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple


class Hold(NamedTuple):
    thread: int
    options: dict[str, Any]


HOLDS: dict[object, Hold] = {}
"""One for each call of `use_mrcpd` that has not ended, the latest last."""


def switch_options() -> dict[str, Any]:
    """Those of this thread's latest hold. A worker thread has none, and takes the latest of all."""
    holds = list(HOLDS.values())
    own = [hold for hold in holds if hold.thread == threading.get_ident()]
    return (own or holds)[-1].options if holds else {}
