import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sensdask.estimators.guided import blas


def numpy_threads():
    """SciPy's own library may be loaded too late to be limited, and nothing here uses it."""
    limited = {library.filepath for library in blas._ones()}
    return {each["num_threads"] for each in threadpool_info() if each["filepath"] in limited}


def overlapping(look):
    """What two threads see inside the limit and after it, where the first in is the first out."""
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        stacks, inside = {a: ExitStack(), b: ExitStack()}, []
        for thread, stack in stacks.items():
            thread.submit(stack.enter_context, blas.one_thread()).result()
        for thread, stack in stacks.items():
            inside.append(thread.submit(look).result())
            thread.submit(stack.close).result()
        return inside, [thread.submit(look).result() for thread in stacks], look()


@pytest.fixture
def three_threads():
    """Set by a thread that has ended, as if by the environment."""
    if not blas._ones():
        pytest.skip("threadpoolctl cannot control this BLAS")
    with ThreadPoolExecutor(1) as passing:
        limiter = passing.submit(threadpool_limits, 3, "blas").result()
    yield
    with ThreadPoolExecutor(1) as passing:
        passing.submit(limiter.restore_original_limits).result()


def test_the_limit_lasts_until_the_last_thread_leaves_and_no_longer(three_threads):
    usual = numpy_threads()
    inside, _, after = overlapping(numpy_threads)
    assert inside == [{1}, {1}] and after == usual


def test_the_limit_holds_inside_one_of_the_users_who_can_still_lift_that(three_threads):
    usual = numpy_threads()
    with threadpool_limits(2, "blas"):
        inside, _, after = overlapping(numpy_threads)
        assert inside == [{1}, {1}] and after == {2}
    assert numpy_threads() == usual


def test_a_library_with_a_limit_per_thread_is_limited_and_freed_in_each(monkeypatch):
    class PerThread(threading.local):
        num_threads = 4

        def set_num_threads(self, threads):
            self.num_threads = threads

    library = PerThread()
    monkeypatch.setattr(blas, "_ones", lambda: {library: 1})
    assert overlapping(lambda: library.num_threads) == ([1, 1], [4, 4], 4)
