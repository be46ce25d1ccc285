"""Every speed benchmark in turn. Run it when the machine is otherwise idle.

python -m benchmarks [--write] [NAME ...]
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
# Each with the arguments that keep a whole run under ten minutes. --write leaves them out.
BENCHMARKS = {
    "generation": (),
    "patterns": (),
    "injection": (),
    "suppression": (),
    "streaming": (),
    "devices": (),
    "monitoring": ("--quick",),
    "fitting": (),
    "first_use": (),
}


def with_tables(page: str, name: str, tables: str) -> str:
    """The page with other tables between a benchmark's two comments."""
    place = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, count = place.subn(lambda old: f"{old[1]}\n{tables.strip()}\n\n{old[2]}", page)
    if count != 1:
        raise SystemExit(f"the page needs one place for the tables of {name}, and has {count}")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--write", action="store_true", help=f"put the tables into {PAGE.name}")
    options, failed = parser.parse_args(), []
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    for name in options.names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        # Each in a process of its own, so that none inherits another's threads or memory.
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        command += () if options.write else BENCHMARKS[name]
        start = time.perf_counter()
        done = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8")
        print(f"{done.stdout}\n({time.perf_counter() - start:.0f} s)", flush=True)
        if done.returncode:
            failed.append(name)
        elif options.write and "|" in done.stdout:  # One that was skipped keeps its old tables.
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), name, done.stdout), "utf-8")
    if failed:
        raise SystemExit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
