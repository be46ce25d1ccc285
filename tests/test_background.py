"""A job beside a stream: at a fixed count for a file, and when it is ready for a live input."""

import copy
import threading
import time

import pytest

from gsstream.background import BackgroundJob


def test_a_file_gets_its_result_at_the_count_and_no_sooner():
    job = BackgroundJob(sum)
    job.start([1, 2], due=100)
    assert copy.deepcopy(job).finish() == 3  # so the work is done
    assert (job.take(99), job.can_start) == (None, False)
    assert (job.take(100), job.take(101), job.can_start) == (3, None, True)


def test_a_live_input_never_waits_and_rests_after_work():
    go = threading.Event()

    def work(seconds):
        go.wait()
        began = time.thread_time()
        while time.thread_time() < began + seconds:
            pass
        return "done"

    job = BackgroundJob(work, live=True, share=1e-4)
    job.start(0.01, due=100)
    early = job.take(10**9)
    go.set()
    copy.deepcopy(job).finish()
    assert (early, job.take(0), job.can_start) == (None, "done", False)


def test_a_job_in_hand_resumes_from_its_state():
    first, second = BackgroundJob(sum), BackgroundJob(sum)
    first.start([4, 5], due=7)
    second.set_state(first.get_state())
    assert (second.take(6), second.take(7), second.get_state()) == (None, 9, None)


def test_an_error_reaches_the_stream():
    job = BackgroundJob(int)
    job.start("x")
    with pytest.raises(ValueError, match="invalid literal"):
        job.take()
    assert job.can_start
