import numpy as np  # noqa: F401  (it loads a BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from krism.threads import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info()}


def test_the_limit_holds_until_the_last_holder_leaves_in_any_order():
    with threadpool_limits(2):
        usual, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == usual
