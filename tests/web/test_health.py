import threading

from gsstream.web import watcher
from gsstream.web.health import Flow
from tests.processes import until
from tests.runtime.running import running
from tests.web.stand_ins import ScriptedBlock, metrics, summaries


def stops_after(message_seconds, every):
    """The seconds of silence after which such a stream counts as stopped."""
    flow = Flow()
    for number in range(4):
        status = {"samples": number * message_seconds * 100, "rate": 100.0, "throughput": 0}
        flow.update(status, now := number * every)
    return next(t for t in range(100) if flow.update(status, now + t) or flow.has_stopped)


def test_long_messages_get_patience_but_a_fast_file_does_not():
    assert stops_after(1, every=1) == 4
    assert stops_after(10, every=10) == 26
    assert stops_after(1000, every=1) == 4


def test_a_recorder_without_a_sender_is_not_live(dashboard):
    with running("sink", input="pull+tcp://127.0.0.1:0?bind=true") as block:
        url = dashboard({"b": block.runner.request})
        until(lambda: summaries(url)["b"]["health"] == {"level": "stopped", "text": "no input"})


def test_a_block_that_hangs_in_this_process_is_down(dashboard, monkeypatch):
    block, answers = ScriptedBlock(), threading.Event()
    answers.set()
    url = dashboard({"b": lambda message: answers.wait() and block(message)})
    until(lambda: summaries(url)["b"]["health"]["level"] == "live")
    answers.clear()
    monkeypatch.setattr(watcher, "_HUNG_SECONDS", 1.2)
    until(lambda: summaries(url)["b"]["health"]["text"] == "not answering")
    assert metrics(url)["gsstream_up", "b"] == 0
    answers.set()
