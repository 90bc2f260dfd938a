import asyncio
import functools
import threading

import numpy as np
import pytest

from ritz_cache.names import Key
from ritz_server.resources.admission import Admission, Reservation
from ritz_solvers.runtime.cores import Cores
from support import eventually

KEYS = [Key("default", f"{i}" * 64) for i in range(10)]


class Totals:
    """Stands in for the cache, and records the bytes that are reserved after each change."""

    def __init__(self):
        self.history = []

    def make_room_for(self, reserved):
        self.history.append(sum(reserved.values()))

    def unreserved_bytes(self):
        return 0


def on_a_loop(test):
    return functools.wraps(test)(lambda: asyncio.run(test()))


async def ask(admission, user, key=0, **sizes):
    """The reservation, and a function that says whether it has been granted."""
    reservation = Reservation(user=user, key=KEYS[key], **sizes)
    task = asyncio.create_task(admission.acquire(reservation))
    await settle()
    return reservation, task.done


async def settle():
    for _ in range(5):
        await asyncio.sleep(0)


@on_a_loop
async def test_one_user_leaves_room_for_the_next():
    admission = Admission(100, max_per_user=99)
    granted = [(await ask(admission, "a", work=10))[1] for _ in range(20)]
    assert sum(done() for done in granted) == 7
    assert (await ask(admission, "b", work=10))[1]()


@on_a_loop
async def test_reservations_on_one_matrix_share_it_and_its_batch_memory():
    admission = Admission(100, max_per_user=99, cache=(seen := Totals()))
    for _ in range(4):
        await ask(admission, "a", matrix=50, work=10, batch_cap=20)
    assert seen.history == [60, 70, 70, 70]


@on_a_loop
async def test_what_is_freed_goes_to_the_user_who_holds_least():
    admission = Admission(30, max_per_user=99)
    held = [(await ask(admission, user, work=10))[0] for user in "abc"]
    again, newcomer = [(await ask(admission, user, work=10))[1] for user in "ad"]
    admission.release(held[1])
    await settle()
    assert (again(), newcomer()) == (False, True)


@on_a_loop
async def test_a_large_reservation_blocks_no_one_needlessly_and_is_not_starved():
    admission = Admission(100, max_per_user=99)
    first, _ = await ask(admission, "a", work=50)
    _, large = await ask(admission, "b", work=500)
    passing, passed = await ask(admission, "c", work=10)
    admission.release(first)
    _, late = await ask(admission, "d", work=10)
    assert (passed(), large(), late()) == (True, False, False)
    admission.release(passing)
    await settle()
    assert (large(), late()) == (True, False)


@on_a_loop
async def test_a_wait_that_times_out_leaves_nothing_behind():
    admission = Admission(10, max_per_user=99)
    first, _ = await ask(admission, "a", work=10)
    with pytest.raises(TimeoutError):
        await admission.acquire(Reservation(user="b", key=KEYS[0], work=10), 0.01)
    admission.release(first)
    assert (admission.waiting, (await ask(admission, "c", work=10))[1]()) == (0, True)


@on_a_loop
async def test_under_random_load_all_get_in_and_the_budget_holds():
    rng, seen = np.random.default_rng(0), Totals()
    admission = Admission(100, max_per_user=4, cache=seen)

    async def use(user, key, work, turns):
        async with admission.admitted(
            Reservation(user=str(user), key=KEYS[key], matrix=30, work=work)
        ):
            for _ in range(turns):
                await asyncio.sleep(0)

    await asyncio.gather(*(use(*numbers) for numbers in rng.integers(0, [6, 10, 70, 9], (300, 4))))
    assert max(seen.history) <= 100 + 100 / 16
    assert seen.history[-1] == 0
    assert admission.waiting == 0


def test_cores_go_to_users_in_turn():
    cores, order, threads = Cores(1), [], []

    def work(user):
        with cores.hold(user=user):
            order.append(user)

    with cores.hold():
        for user in "aaaab":
            threads.append(threading.Thread(target=work, args=[user]))
            threads[-1].start()
            eventually(lambda: sum(map(len, cores._queues.values())) == len(threads))
    for thread in threads:
        thread.join()
    assert "".join(order) == "abaaa"


@on_a_loop
async def test_small_reservations_pass_one_that_takes_everything_but_only_so_many():
    admission = Admission(160, max_per_user=99)
    await ask(admission, "a", work=500)
    _, barred = await ask(admission, "b", work=500)
    small = [(await ask(admission, user, work=4))[1]() for user in "cde"]
    assert (barred(), small) == (False, [True, True, False])


@on_a_loop
async def test_kept_memory_is_in_the_way_only_of_what_cannot_fit_beside_it():
    admission, kept = Admission(100, max_per_user=99), Reservation(user="", key=KEYS[9])
    admission.keep(kept, 40)
    first, is_granted = await ask(admission, "a", work=50)
    second, is_second_granted = await ask(admission, "b", work=50)
    assert is_granted()
    assert not is_second_granted()
    assert not admission.is_in_the_way(kept)
    admission.release(first)
    admission.release(second)
    _, is_granted = await ask(admission, "c", work=70)
    assert (is_granted(), admission.is_in_the_way(kept)) == (False, True)
    admission.keep(kept, 0)
    await settle()
    assert is_granted()
