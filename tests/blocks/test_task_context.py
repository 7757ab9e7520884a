"""The pool of threads that a task's steps share."""

import threading
import time
from concurrent.futures import CancelledError

import pytest

from dasknys._blocks import task_context


def threads_of_a_step():
    both = threading.Barrier(2, timeout=60)

    def own(_):
        both.wait()
        return threading.current_thread()

    with task_context.thread_pool():
        return set(task_context.each(own, range(2)))


def test_an_iteration_keeps_its_threads_and_ends_them():
    with task_context.using(task_context.TaskContext(threads=2)), task_context.iterating():
        first = threads_of_a_step()
        assert threads_of_a_step() == first
    assert len(first) == 2
    assert not any(thread.is_alive() for thread in first)


def test_nothing_of_a_failed_step_runs_on():
    both, finished = threading.Barrier(2, timeout=60), []

    def work(item):
        both.wait()
        if not item:
            raise ArithmeticError
        time.sleep(0.1)
        finished.append(item)

    with task_context.using(task_context.TaskContext(threads=2)), task_context.iterating():
        with pytest.raises(ArithmeticError), task_context.thread_pool():
            task_context.each(work, range(2))
        assert finished == [1]
        assert len(threads_of_a_step()) == 2


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 4, 61])
def test_each_sum_gets_its_own_items_in_order_whatever_the_timing(threads, count):
    with task_context.using(task_context.TaskContext(threads)), task_context.thread_pool():
        sums = [[] for _ in range(task_context.sum_count(8))]

        def add(k, item):
            before = sums[k]
            time.sleep(item * 7 % 5 * 1e-3)
            sums[k] = [*before, item]

        task_context.add_each(add, range(count), len(sums))
    assert sums == [list(range(k, count, len(sums))) for k in range(len(sums))]


def test_a_slow_thread_leaves_most_items_to_the_other():
    """While the first item lasts, the other thread does all that belong to the other two sums."""
    added, is_done = [], threading.Event()

    def add(_, item):
        assert item or is_done.wait(30)
        added.append(item)
        if len(added) == 8:
            is_done.set()

    with task_context.using(task_context.TaskContext(2)), task_context.thread_pool():
        task_context.add_each(add, range(12), task_context.sum_count(8))
    assert added == [1, 2, 4, 5, 7, 8, 10, 11, 0, 3, 6, 9]


def test_large_sums_get_no_spare_copies():
    with task_context.using(task_context.TaskContext(8)):
        assert task_context.sum_count(10**8) == 8


def test_adding_stops_between_items_once_the_task_is_cancelled():
    added = []
    context = task_context.TaskContext(cancelled=lambda: len(added) == 3)
    with task_context.using(context), pytest.raises(CancelledError):
        task_context.add_each(lambda _, item: added.append(item), range(9), 1)
    assert added == [0, 1, 2]


def test_an_error_in_one_sum_stops_the_others():
    added, other_has_begun = [], threading.Event()

    def add(_, item):
        if not item:
            assert other_has_begun.wait(30)
            raise ArithmeticError
        other_has_begun.set()
        time.sleep(0.01)
        added.append(item)

    two_threads = task_context.using(task_context.TaskContext(2))
    with two_threads, pytest.raises(ArithmeticError), task_context.thread_pool():
        task_context.add_each(add, range(600), 3)
    assert len(added) < 200
