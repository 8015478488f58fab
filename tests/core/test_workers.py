"""Threads: every piece of work is done once, and nothing waits for ever."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pytest

from pymc_calibrate.core.native import turns
from pymc_calibrate.core.native.crew import Crew
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.simulation.noise import draw_noise
from pymc_calibrate.core.workers import Cancelled, Workers


@pytest.mark.parametrize("count", [0, 3, 40])
def test_every_chunk_is_done_once_whatever_the_chores(count):
    done, chores = [], []
    workers = Workers(3, [partial(chores.append, index) for index in range(5)])
    chunks = [slice(start, start + 1) for start in range(count)]
    workers.spread(done.append, chunks)
    workers.close()
    assert sorted(done) == chunks
    assert chores == list(range(len(chores)))


def test_a_stop_ends_the_chores():
    done, release = [], threading.Event()
    workers = Workers(2, [lambda: workers.stop.set(), partial(done.append, "chore")])
    with pytest.raises(Cancelled):
        workers.spread(lambda _: release.wait(30), [slice(0, 1)] * 40)
    release.set()
    workers.close()
    assert not done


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

        workers.spread(fill, [slice(start, start + size) for start in range(0, 60, size)])
        found.append(out.copy())

    with workers.job():
        for sizes in rng.integers(1, 60, (20, 3)):
            workers.together([partial(task, size) for size in sizes])
    workers.close()
    np.testing.assert_array_equal(found, [expected] * 60)


def test_helpers_treat_overflow_as_their_job_does():
    workers, both, found = Workers(2), threading.Barrier(2, timeout=30), []
    with workers.job():
        workers.spread(lambda _: (both.wait(), found.append(np.geterr()["over"])), [slice(1)] * 2)
    workers.close()
    assert found == ["ignore"] * 2


def test_a_job_stays_counted_after_it_has_helped_another():
    workers = Workers(2)

    def other():
        with workers.job():
            return workers.share

    with workers.job(), ThreadPoolExecutor(1) as pool:
        with workers.job():
            pass
        assert pool.submit(other).result() == 1


def test_a_closed_crew_takes_no_offer_and_its_threads_end():
    crew, helpers, taken = Crew(2), [], threading.Event()
    offers = crew.offer(lambda: (helpers.append(threading.current_thread()), taken.set()), 1)
    assert taken.wait(30)
    crew.finish(offers)
    crew.close()
    assert not helpers[0].is_alive()
    assert crew.offer(helpers.clear, 1) == []


def test_lingering_reports_news_and_ends_without_any():
    news = np.ones(1, np.int64)
    assert turns.linger(news, 0)
    assert not turns.linger(news, 1)


def test_a_turn_that_is_never_given_back_is_not_waited_for():
    turn = np.ones(1, np.int64)
    numba.njit(lambda flag: turns.take_turn(flag))(turn)
    assert turn[0] == 1
