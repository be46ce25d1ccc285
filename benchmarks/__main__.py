"""Every speed benchmark in turn. Run it when the machine is otherwise idle."""

import subprocess
import sys

# Each in a process of its own, so that none inherits another's threads or memory.
for name in ("generation", "injection", "streaming"):
    print(f"\n## {name.title()}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
