"""Linear algebra on one thread. Workers have the other cores, and results must not depend on it.

A limit holds for the whole process with some libraries, and for the thread that sets it with
others. So each thread sets and lifts its own, inside one that lasts while any thread is here.
"""

import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_Limits = Mapping[LibController, int]

_lock = threading.Lock()
_users = 0
_usual: _Limits = {}


@cache
def _ones() -> _Limits:
    return dict.fromkeys(ThreadpoolController().select(user_api="blas").lib_controllers, 1)


def _exchange(limits: _Limits) -> _Limits:
    """Set the limits, and return those that they replace."""
    before = {library: library.num_threads for library in limits}
    for library, threads in limits.items():
        if threads != before[library]:
            # threadpoolctl 3.8 ignores all threads but the one that set OpenBLAS's limit first.
            if hand_over := getattr(library, "clear_controlling_thread", None):
                hand_over(force=True)
            library.set_num_threads(threads)
            if hand_over:
                hand_over()
    return before


def _exchange_for_process(limits: _Limits) -> _Limits:
    """On a thread that then ends, so that only limits of the whole process last."""
    with ThreadPoolExecutor(1) as passing:
        return passing.submit(_exchange, limits).result()


@contextmanager
def one_thread() -> Iterator[None]:
    global _users, _usual
    with _lock:
        if not _users:
            _usual = _exchange_for_process(_ones())
        own = _exchange(_ones())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            _exchange(own)
            if not _users:
                _exchange_for_process(_usual)
