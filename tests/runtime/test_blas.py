from threadpoolctl import threadpool_info, threadpool_limits

from gpa.runtime.blas import one_thread


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_callers_that_overlap_leave_blas_as_they_found_it():
    with threadpool_limits(2, user_api="blas"):
        before, (first, second) = counts(), (one_thread(), one_thread())
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before
