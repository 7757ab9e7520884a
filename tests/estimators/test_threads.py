"""The estimators hold BLAS to one thread for a while, and must give the others back."""

from threadpoolctl import threadpool_limits

from dasknys.estimators import _threads


def counts():
    return {library["num_threads"] for library in _threads._libraries().info()}


def test_the_last_fit_to_end_gives_the_threads_back():
    with threadpool_limits(2, "blas"):
        before = counts()
        first, second = _threads.one_in_blas(), _threads.one_in_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before != {1}
