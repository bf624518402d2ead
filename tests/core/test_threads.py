"""The threads that share the work on one feeder."""

import threading

import pytest

from pandapower_impid.core.kernels.threads import thread_count, thread_map, threads


def test_items_run_side_by_side_come_back_in_order_and_start_no_threads_of_their_own():
    together, before = threading.Barrier(3, timeout=60), threading.active_count()

    def work(item):
        together.wait()
        return item, thread_count()

    with threads(3):
        assert thread_map(work, range(9)) == thread_map(work, range(9)) == [(item, 1) for item in range(9)]
        assert (thread_count(), threading.active_count()) == (3, before + 2)
    assert threading.active_count() == before


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_on_either_thread_is_raised(failing):
    together = threading.Barrier(2, timeout=60)

    def work(item):
        together.wait()
        return 1 / (item - failing)

    with threads(2), pytest.raises(ZeroDivisionError):
        thread_map(work, range(2))
