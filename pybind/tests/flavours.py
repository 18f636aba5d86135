"""One suite for the sync API, asyncio and uvloop.

A test that takes `api` is written once, as an `async def`. For the sync API its module is compiled
a second time with `async` and `await` struck out, so nothing stands between the test and the
package. What differs, such as threads against tasks and Ctrl-C against cancellation, is in `api`.
"""

import ast
import asyncio
import contextvars
import functools
import signal
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import pytest
from _pytest.assertion.rewrite import rewrite_asserts

import troth
import troth.aio
from waiting import until

PATIENCE = 30
POLL_INTERVAL = 0.005


class StrikeAsync(ast.NodeTransformer):
    def visit_Await(self, node):
        return self.visit(node.value)

    def visit_comprehension(self, node):
        node.is_async = 0
        return self.generic_visit(node)

    def recast(self, kind, node):
        return ast.copy_location(kind(**dict(ast.iter_fields(self.generic_visit(node)))), node)

    def visit_AsyncFunctionDef(self, node):
        return self.recast(ast.FunctionDef, node)

    def visit_AsyncWith(self, node):
        return self.recast(ast.With, node)

    def visit_AsyncFor(self, node):
        return self.recast(ast.For, node)


@functools.cache
def sync_twin(module):
    source = Path(module.__file__).read_bytes()
    tree = StrikeAsync().visit(ast.parse(source))
    rewrite_asserts(tree, source)
    namespace = {"__name__": module.__name__, "__file__": module.__file__, "anext": next}
    exec(compile(tree, module.__file__, "exec"), namespace)
    return namespace


class Sync:
    troth = troth
    sleep = staticmethod(time.sleep)

    def run_test(self, item, arguments):
        sync_twin(item.module)[item.originalname](**arguments)

    def call(self, fn, *args, **kwargs):
        return fn(*args, **kwargs)

    def spawn(self, fn, *args, **kwargs):
        """Runs `fn` alongside the test, in an empty context. `await job.result()` joins it."""
        job = Future()

        def work():
            try:
                job.set_result(fn(*args, **kwargs))
            except BaseException as error:
                job.set_exception(error)

        threading.Thread(target=contextvars.Context().run, args=[work], daemon=True).start()
        return job

    def until(self, condition):
        until(condition, seconds=PATIENCE, pause=POLL_INTERVAL)

    def interrupt(self, fn, when):
        """Interrupts `fn` once `when` holds, and returns the seconds that it took to stop."""

        def press_ctrl_c():
            self.until(when)
            sent = time.monotonic()
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return sent

        with pytest.raises(KeyboardInterrupt):
            finger = self.spawn(press_ctrl_c)
            fn()
        return time.monotonic() - finger.result()


class Job:
    def __init__(self, task):
        self.task = task
        self.done = task.done

    async def result(self):
        return await self.task


class Async:
    troth = troth.aio
    sleep = staticmethod(asyncio.sleep)

    def __init__(self, run):
        self.run = run

    def run_test(self, item, arguments):
        self.run(item.obj(**arguments))

    def call(self, fn, *args, **kwargs):
        return self.run(fn(*args, **kwargs))

    def spawn(self, fn, *args, **kwargs):
        return Job(contextvars.Context().run(asyncio.create_task, fn(*args, **kwargs)))

    async def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not await condition():
            assert time.monotonic() < deadline, f"{condition} never held"
            await asyncio.sleep(POLL_INTERVAL)

    async def interrupt(self, fn, when):
        task = asyncio.create_task(fn())
        await self.until(when)
        sent = time.monotonic()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        return time.monotonic() - sent
