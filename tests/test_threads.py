"""Every joblib backend, and what threads leave of the user's warning filters and logging."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import joblib
import pandas as pd
import pytest

import forward_pp as fp
from forward_pp.adapter.quiet import quietly

LOGGERS = [logging.getLogger(name) for name in ("pandapower", "pandapower.run")]


def user_settings():
    logs = [(logger.level, list(logger.filters)) for logger in LOGGERS]
    return list(warnings.filters), warnings.showwarning, logs


def both_studies(n_jobs):
    net = fp.cases.ieee18()
    p_mw = pd.DataFrame([share * net.load.p_mw for share in (0.4, 0.7, 1.0)], index=range(3))
    steps = fp.reconfigure_steps(net, {("load", "p_mw"): p_mw}, n_jobs=n_jobs)
    return steps, fp.outage_study(net, n_jobs=n_jobs)


@pytest.fixture(scope="module")
def in_one_thread():
    return both_studies(1)


@contextmanager
def other_thread():
    """Gives a function that opens a context in another thread, and one that closes them all."""
    with ThreadPoolExecutor(1) as thread:
        stack = ExitStack()
        try:
            yield (
                lambda context: thread.submit(stack.enter_context, context).result(),
                lambda: thread.submit(stack.close).result(),
            )
        finally:
            thread.submit(stack.close).result()


# test_over_time.py has loky and Dask.
@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
def test_a_backend_gives_the_same_tables_and_leaves_the_settings(backend, in_one_thread):
    before = user_settings()
    with joblib.parallel_config(backend=backend):
        tables = both_studies(2)
    assert user_settings() == before
    for table, expected in zip(tables, in_one_thread, strict=True):
        assert (table.error == "").all()
        pd.testing.assert_frame_equal(table, expected)


def test_threads_that_end_out_of_order_leave_the_settings(recwarn):
    before = user_settings()
    with other_thread() as (enter, leave):
        with quietly(), warnings.catch_warnings(record=True):  # as numba does while it compiles
            warnings.simplefilter("ignore")
            enter(quietly())
            enter(warnings.catch_warnings())  # as pandas does
        leave()
    assert user_settings() == before
    warnings.warn("the user's", stacklevel=1)
    assert [str(each.message) for each in recwarn] == ["the user's"]


def test_only_the_quiet_thread_is_hushed(recwarn, caplog):
    def speak(text):
        warnings.warn(text, stacklevel=1)
        LOGGERS[1].warning(text)

    with quietly():
        speak("ours")
        LOGGERS[1].error("an error")
        user = threading.Thread(target=speak, args=["the user's"])
        user.start()
        user.join()
    speak("later")
    assert [str(each.message) for each in recwarn] == ["the user's", "later"]
    assert caplog.messages == ["an error", "the user's", "later"]


def test_a_filter_set_during_another_threads_call_stays():
    given = list(warnings.filters)
    with other_thread() as (enter, _):
        enter(quietly())
        warnings.filterwarnings("error", "the user's")
    assert warnings.filters[0][0] == "error" and warnings.filters[1:] == given
