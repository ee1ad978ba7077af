"""Run the benchmarks, all of them or those named, each in a process of its own."""

import importlib.metadata
import importlib.util
import platform
import subprocess
import sys
from pathlib import Path

PEERS = [
    "iterate",
    "events",
    "orbit_diagram",
    "newton",
    "jacobian",
    "melnikov",
    "response",
    "chain",
    "cycles",
    "diagram",
    "cold_start",
]
OTHERS = ["edits", "gradient", "checks", "growth", "proof", "precision", "sweep", "accelerator"]


def version(name: str) -> str:
    found = importlib.util.find_spec(name)
    return f"{name} {importlib.metadata.version(name) if found else 'not installed'}"


if __name__ == "__main__":
    names = sys.argv[1:] or PEERS + OTHERS
    if unknown := set(names) - {*PEERS, *OTHERS}:
        sys.exit(f"Unknown: {', '.join(unknown)}. There are: {', '.join(PEERS + OTHERS)}.")
    versions = map(version, ["jax", "diffrax", "optimistix", "heyoka", "scipy"])
    print(f"Python {platform.python_version()} on {platform.machine()}", *versions, sep=", ")
    if set(names) & set(PEERS):
        print("\n| Job | jaxpend | Peer | Its time | Ratio | Target |\n" + "|---" * 6 + "|")
    failed = 0
    for name in sorted(names, key=(PEERS + OTHERS).index):
        print(end="\n" * (name in OTHERS), flush=True)
        failed |= subprocess.call([sys.executable, Path(__file__).with_name(f"{name}.py")])
    sys.exit(failed)
