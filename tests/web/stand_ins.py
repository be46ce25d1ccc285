"""A scripted block, and a plain HTTP client."""

import http.client
import json
from types import SimpleNamespace
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

MODEL = {"alpha": 1.0, "gamma_g": 1.0, "gamma_s": 0.5**0.5, "rho": 0.0, "correlation": [1.0, 0.5]}
STDERR = {"alpha": 0.1, "gamma_g": None, "gamma_s": 0.01, "rho": None, "correlation": [0, 0.02]}


def estimate(time=1000.0, index=5000, **changes):
    bursts = {"threshold": 6.0, "rate": 0.01, "mean_icl": 2.0, "mean_cil": 98.0}
    fields = {"model": MODEL | {"gamma_g": None}, "stderr": STDERR, "order": 2, "bursts": bursts}
    return {"time": time, "index": index, "method": "ecf", "alarms": [], **fields, **changes}


class ScriptedBlock:
    def __init__(self, params=(), view=(), **status):
        self.params, self.view, self.status = dict(params), dict(view), status
        self.asked = []
        self.fault = None

    def __call__(self, message):
        self.asked.append(message)
        if self.fault:
            raise self.fault
        if message["op"] == "set":
            self.params = self.params | message["params"]
            return {"ok": True, "at": 42}
        reply = {"ok": True, "params": self.params, "status": {"state": "running", **self.status}}
        return reply | self.view if message["op"] == "view" else reply

    @property
    def changes(self):
        return [message["params"] for message in self.asked if message["op"] == "set"]


def fetch(url, path="", body=None, **headers):
    """Header names are written with underscores. A dict is posted as JSON."""
    if isinstance(body, dict):
        body, headers = json.dumps(body), {"Content_Type": "application/json", **headers}
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request("GET" if body is None else "POST", f"/{path}", body, named)
        response = connection.getresponse()
        text = response.read().decode()
    finally:
        connection.close()
    return SimpleNamespace(
        status=response.status, headers=response.headers, text=text, json=lambda: json.loads(text)
    )


def summaries(url):
    return {block["name"]: block for block in fetch(url, "blocks").json()["blocks"]}


def metrics(url):
    """Each value by its metric's name followed by its labels' values."""
    return {
        (sample.name, *(sample.labels[name] for name in sorted(sample.labels))): sample.value
        for family in text_string_to_metric_families(fetch(url, "metrics").text)
        for sample in family.samples
    }
