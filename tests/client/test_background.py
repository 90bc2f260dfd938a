"""Futures, and the asyncio client."""

import asyncio
import inspect
import threading
from concurrent.futures import as_completed, wait

import numpy as np
import pytest

import ritz
import ritz.aio
from ritz import gallery
from support import B_STAR, T, eventually, residual

A, LONG = gallery.convection_diffusion(10), gallery.bidiagonal(200_000)
B = gallery.right_hand_sides(A, 100)


def test_each_future_has_the_answer_to_b_as_it_was_when_submitted(client):
    matrix, buffer, futures = client.matrix(A), np.empty(1000), {}
    for b in B.T:
        buffer[:] = b
        futures[matrix.submit(buffer)] = b
    assert (
        max(residual(A, future.result().x, futures[future]) for future in as_completed(futures))
        <= 1e-8
    )


def test_a_mistake_is_raised_at_once_or_by_the_future(client):
    matrix = client.matrix(T)
    with pytest.raises(ritz.InvalidInputError, match="length 2"):
        matrix.submit([1, 2])
    assert isinstance(matrix.submit(B_STAR, rtol=-1).exception(), ritz.InvalidInputError)


def test_cancelling_a_running_future_frees_the_server(client, shared_server):
    matrix, events = client.matrix(LONG), []
    future = matrix.submit(np.ones(200_000), method="gmres", progress=events.append)
    eventually(lambda: events)
    assert future.cancel()
    assert wait([future], 10).done == {future}
    eventually(shared_server.is_idle, 5)
    assert client.solve(T, B_STAR).converged


def test_the_asyncio_client_lacks_only_what_blocks_by_nature():
    def calls(kind):
        return {name for name, _ in inspect.getmembers(kind, callable) if name[0] != "_"}

    assert calls(ritz.Client) == calls(ritz.aio.Client)
    assert calls(ritz.Matrix) - calls(ritz.aio.Matrix) == {"submit", "inverse", "plot_spectrum"}


def test_tasks_solve_at_once_and_hear_progress_on_their_loop(client):
    threads = set()

    async def sources():
        for b in B.T[:3]:
            yield b

    async def main():
        async with ritz.aio.connect(client.address) as own:
            matrix = await own.matrix(A)
            solves = (
                matrix.solve(b, progress=lambda _: threads.add(threading.get_ident())) for b in B.T
            )
            results = await asyncio.gather(*solves)
            results += [result async for result in matrix.stream(sources())]
            assert (await own.solve(await own.matrix(2 * A, like=matrix), B[:, 0])).converged
            assert (await matrix.info()).solves == 103
            with pytest.raises(ritz.NotFoundError):
                await own.matrix("0" * 64)
            return np.column_stack([result.x for result in results])

    assert residual(A, asyncio.run(main()), np.hstack([B, B[:, :3]])) <= 1e-8
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("call", ["solve", "prepare"])
def test_a_task_that_times_out_frees_the_server(client, shared_server, call):
    async def main():
        own = await ritz.aio.connect(client.address)
        matrix = await own.matrix(LONG)
        arguments = [np.ones(200_000)] if call == "solve" else []
        work = getattr(matrix, call)(*arguments, preconditioner="none")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(work, 1)
        await asyncio.to_thread(eventually, shared_server.is_idle, 5)
        await own.close()

    asyncio.run(main())


def test_a_client_that_was_never_awaited_closes_without_starting(tmp_path):
    asyncio.run(ritz.aio.local(tmp_path / "data").close())
    assert not (tmp_path / "data").exists()
