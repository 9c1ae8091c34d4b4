"""Prints the figures of docs/performance.md.

python -m benchmarks [tuned] [peers] [commands] [costs] [service] [growth] [history]
"""

import importlib
import sys
import warnings

from benchmarks.output import print_machine

PARTS = ["tuned", "peers", "commands", "costs", "service", "growth", "history"]

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(__doc__)
warnings.filterwarnings("ignore", "beyond_training_results")
print_machine()
for part in sys.argv[1:] or PARTS:
    importlib.import_module(f"benchmarks.{part}").main()
