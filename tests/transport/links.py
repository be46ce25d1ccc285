"""Both ends of a link in this process, over real sockets."""

import threading
from concurrent.futures import Future

from gsstream.streams import ReadOptions
from gsstream.transport.address import parse_address, scheme_of
from gsstream.transport.waiting import Waiter


def writer_on(text, format=None, waiter=None):
    address = parse_address(text, sending=True)
    return scheme_of(text).writer(address, format, waiter or Waiter(), None)


def reader_on(text, waiter=None, resume=None, **options):
    address = parse_address(text, sending=False)
    return scheme_of(text).reader(address, ReadOptions(**options), waiter or Waiter(), None, resume)


def in_background(function, *arguments):
    """The future of a call. A daemon thread lets a failed test end."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def send_whole(writer, *buffers):
    with writer:
        for buffer in buffers:
            writer.write(buffer)
        writer.finish(buffers[-1])
