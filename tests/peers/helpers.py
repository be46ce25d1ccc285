"""The commands of the how-to pages, and the programs that run beside them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
SYSTEM_PYTHON = "/usr/bin/python3"
SYSTEM_SCRIPTS = Path(__file__).with_name("system")

_ENDPOINT = re.compile(r"tcp://127\.0\.0\.1:(\d+)")


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def commands(name):
    """Each command of a page's shell blocks. Tests unpack them all, so that none goes untried."""
    script = "".join(re.findall(r"```sh\n(.*?)```", page(name), re.DOTALL))
    return [line for line in script.replace("\\\n", "").splitlines() if line]


def swap_ports(text, endpoint_of):
    """The text with each fixed endpoint replaced by `endpoint_of(port)`."""
    assert len(_ENDPOINT.findall(text)) == text.count("tcp://"), "an endpoint would stay as it is"
    return _ENDPOINT.sub(lambda match: endpoint_of(int(match[1])), text)


def tell(process, order):
    process.popen.stdin.write(f"{order}\n".encode())
    process.popen.stdin.flush()
