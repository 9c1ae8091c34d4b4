"""Prints the figures of docs/accuracy.md.

python -m benchmarks.accuracy [STUDY...] [--keep FOLDER]
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

from benchmarks.accuracy import (
    competing_risks,
    follow_up,
    groups,
    history,
    limits,
    monitoring,
    real_data,
    simulations,
    suppression,
    survival,
    unknown,
    verdicts,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("studies", nargs="*", metavar="STUDY", help="Left out: all.")
parser.add_argument("--keep", type=Path, help="Keep the peers' losses here, and reuse them.")
arguments = parser.parse_args()
studies = {
    "real": partial(real_data.compare, arguments.keep),
    "unknown": unknown.without_the_best_feature,
    "quantiles": simulations.quantiles,
    "confidence": simulations.confidence,
    "out-of-bag": simulations.out_of_bag,
    "verdicts": verdicts.rates,
    "groups": groups.search,
    "sites": groups.new_sites,
    "survival": survival.briers,
    "survival-speed": survival.speed,
    "causes": competing_risks.briers,
    "follow-up": follow_up.known_truths,
    "follow-up-agreement": follow_up.agreement,
    "follow-up-alarms": follow_up.alarms,
    "history": history.forecasts,
    "limits": limits.limits,
    "suppression": suppression.suppression,
    "drift": monitoring.drift,
    "periods": monitoring.periods,
    "recalibration": monitoring.recalibration,
}
if not set(arguments.studies) <= set(studies):
    parser.error(f"the studies are {', '.join(studies)}")
warnings.filterwarnings("ignore", "beyond_training_results")
os.environ["PYTHONWARNINGS"] = "ignore:beyond_training_results"  # for joblib's workers
for name in arguments.studies or studies:
    studies[name]()
