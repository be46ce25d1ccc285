"""Where a block's reports go: the terminal, a log, a socket, or a Python function."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from gsstream.runtime.block import Block, Report
from gsstream.runtime.endpoints import write_options
from gsstream.runtime.spec import BlockSpec
from gsstream.streams import Buffer
from gsstream.transport.waiting import Waiter
from gsstream.transport.zeromq.address import report_address
from gsstream.transport.zeromq.sender import open_sender


class Reports:
    """Collects a block's reports, and sends each wherever the spec says."""

    def __init__(
        self,
        spec: BlockSpec,
        block: Block,
        waiter: Waiter,
        resources: ExitStack,
        resume: dict[str, Any] | None,
        on_report: Callable[[Report], None] | None,
    ) -> None:
        self._block = block
        self._waiter = waiter
        self._on_report = on_report
        self._as_json = spec.display == "json"
        table = block.report_table
        self._table = table() if table and spec.display == "table" else None
        self._log = self.publisher = None
        block.open_files(replace=spec.force or spec.append or resume is not None)
        if spec.log:
            from gsstream.formats.storage.logs import LineLog

            header = ",".join(block.report_columns) + "\n" if block.report_columns else None
            self._log = LineLog(spec.log, write_options(spec), resume, header)
            resources.callback(self._log.close)
        if spec.publish:
            address = report_address("publish", spec.publish, sending=True)
            self.publisher = resources.enter_context(open_sender(address, None, waiter, spec.keys))
        block.reporting = bool(spec.display or spec.log or spec.publish or on_report)
        block.publishing = bool(spec.publish)

    def deliver(self, last: Buffer, final: bool = False) -> None:
        if final:
            self._block.stopping = self._waiter.stopping
        reports = self._block.reports(final)
        if self._log and (reports or final):
            self._log.write("".join(map(self._log_line, reports)))
        for report in reports:
            if self._on_report:
                self._on_report(report)
            if self._table:
                self._table.add_row(report)
            if self._as_json:
                sys.stdout.write(_json_line(report))
                sys.stdout.flush()
            if self.publisher and self._block.publishes:
                self.publisher.write_report(self._block.publishes, report, last)
        if final and self._table:
            self._table.conclude()
        self._block.write_files(last, reports, final)

    def _log_line(self, report: Report) -> str:
        if not self._block.report_columns:
            return _json_line(report)
        return ",".join(_csv_cell(report[name]) for name in self._block.report_columns) + "\n"

    def checkpoint(self) -> dict[str, Any] | None:
        return self._log.checkpoint() if self._log else {}


def _json_line(report: Report) -> str:
    return json.dumps(report, allow_nan=False) + "\n"


def _csv_cell(value: float | None) -> str:
    return "" if value is None else f"{value:d}" if isinstance(value, int) else repr(float(value))
