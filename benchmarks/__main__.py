"""Prints the figures of docs/performance.md.

python -m benchmarks [tuned] [peers] [commands] [costs] [service] [growth] [history]
"""

import importlib
import sys

from benchmarks.output import print_machine

PARTS = ["tuned", "peers", "commands", "costs", "service", "growth", "history"]

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(__doc__)
print_machine()
for part in sys.argv[1:] or PARTS:
    importlib.import_module(f"benchmarks.{part}").main()
