"""The model file in which a monitor keeps its latest twin."""

import logging
from collections.abc import Mapping
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import check_writable
from gsstream.monitor.calibration import Calibration
from gsstream.noise.base import model_from_table
from gsstream.noise.model_files import save_model
from gsstream.throttle import ThrottledLog

log = logging.getLogger(__name__)

Report = Mapping[str, Any]


class TwinFile:
    """A model file that holds the latest twin. A full disk does not stop the monitor.

    Raises
    ------
    InputError
        If `path` cannot be written, or exists without `replace`.
    """

    def __init__(self, path: str, replace: bool) -> None:
        check_writable(path, force=replace)
        self._path = path
        self._latest: Report | None = None
        self._is_stale = False
        self._faults = ThrottledLog(log)

    def update(self, report: Report) -> None:
        """Store the report's twin, if it is a new one."""
        if report.get("twin") and report["twin"] != (self._latest or {}).get("twin"):
            self._latest, self._is_stale = report, True
        try:
            self._write()
        except (OSError, InputError) as error:
            self._faults.warn(f"the twin was not saved, and the last one stands: {error}")

    def conclude(self) -> None:
        """Raise if the file cannot be given the last twin."""
        if self._latest is None:
            log.warning("%s was not written: no twin had been fitted yet", self._path)
        self._write()

    def _write(self) -> None:
        if self._latest and self._is_stale:
            notes = {"fitted_by": "gsstream monitor", "sample": self._latest["twin_index"]}
            if stated := self._latest.get("calibrated"):
                notes["calibration"] = str(Calibration(stated["level"], stated["unit"]))
            if score := self._latest.get("twin_score"):
                notes["receiver_error_db"] = [
                    round(e, 2) for e in score["receiver_error_db"].values()
                ]
            if utc := self._latest.get("utc"):
                notes["utc"] = utc
            model, rate = model_from_table(self._latest["twin"]), self._latest["rate"]
            save_model(model, self._path, force=True, rate=rate, notes=notes)
            self._is_stale = False
