"""Threads: every piece of work is done once, and nothing waits for ever."""

import threading
from functools import partial

import numpy as np
import pytest

from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.simulation.noise import draw_noise
from pymc_calibrate.core.workers import Cancelled, Workers


@pytest.mark.parametrize("count", [0, 3, 40])
def test_every_task_is_done_once(count):
    done, workers = [], Workers(3)
    workers.together([partial(done.append, index) for index in range(count)])
    workers.close()
    assert sorted(done) == list(range(count))


def test_closed_workers_do_nothing_and_their_threads_end():
    workers, both, threads = Workers(2), threading.Barrier(2, timeout=30), set()
    workers.together([lambda: (both.wait(), threads.add(threading.current_thread()))] * 2)
    workers.close()
    with pytest.raises(Cancelled):
        workers.together([threads.clear] * 2)
    assert sorted(thread.is_alive() for thread in threads) == [False, True]


def test_an_error_in_a_task_beside_the_caller_reaches_it():
    workers, started = Workers(2), threading.Barrier(2, timeout=30)
    caller = threading.get_ident()

    def task():
        started.wait()
        if threading.get_ident() != caller:
            raise ZeroDivisionError

    with workers.job(), pytest.raises(ZeroDivisionError):
        workers.together([task, task])
    assert workers.share == 2
    workers.close()


@pytest.mark.parametrize("cores", [2, 3, 8])
def test_tasks_that_spread_batches_of_their_own_finish_each_before_going_on(cores):
    workers, rng = Workers(cores), np.random.default_rng(cores)
    seeds = new_seeds(rng, 60)
    expected = draw_noise(seeds, 5_000, 0)[:, -1]
    found = []

    def task(size):
        out = np.zeros(60)

        def fill(rows):
            out[rows] += draw_noise(seeds[rows], 5_000, 0)[:, -1]

        workers.together([partial(fill, slice(at, at + size)) for at in range(0, 60, size)])
        found.append(out.copy())

    with workers.job():
        for sizes in rng.integers(1, 60, (20, 3)):
            workers.together([partial(task, size) for size in sizes])
    workers.close()
    np.testing.assert_array_equal(found, [expected] * 60)


def test_helpers_treat_overflow_as_their_job_does():
    workers, both, found = Workers(2), threading.Barrier(2, timeout=30), []
    with workers.job():
        workers.together([lambda: (both.wait(), found.append(np.geterr()["over"]))] * 2)
    workers.close()
    assert found == ["ignore"] * 2
