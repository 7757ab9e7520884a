"""The pool of threads that a task's steps share."""

import threading
import time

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
