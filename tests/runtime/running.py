"""A block that runs on a thread of the test's own process."""

import contextlib
import logging
import re
from concurrent.futures import ThreadPoolExecutor

from gsstream.runtime.runner import BlockRunner
from gsstream.runtime.spec import build_spec
from tests.processes import PATIENCE, until


class Running:
    """`endpoints` are those that the block has bound for sending, in order."""

    def __init__(self, runner, future, endpoints):
        self.runner, self.future, self.endpoints = runner, future, endpoints

    def status_when(self, condition):
        def reached():
            assert not self.future.done() or self.future.result()
            return condition(status := self.runner.status()) and status

        return until(reached)

    def ask(self, op, **fields):
        reply = self.runner.request({"op": op, **fields})
        assert reply["ok"], reply
        return reply

    def finish(self):
        return self.future.result(PATIENCE)


@contextlib.contextmanager
def running(type_name, **keys):
    lines, logger = [], logging.getLogger("gsstream.transport")
    listener, level = logging.Handler(), logger.level
    listener.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(listener)
    logger.setLevel(logging.INFO)
    try:
        runner = BlockRunner(build_spec(type_name, keys))
    finally:
        logger.removeHandler(listener)
        logger.setLevel(level)
    endpoints = re.findall(r"sending on \w+\+(\S+)", "\n".join(lines))
    with runner, ThreadPoolExecutor(1) as pool:
        try:
            yield Running(runner, pool.submit(runner.run), endpoints)
        finally:
            runner.stop()
