"""A synthetic laboratory table and table of patients, with specs that forecast from them."""

import numpy as np
import polars as pl

FOREST = '[forest]\nn_estimators = 20\nguide = "none"\nmax_features = 4\nmin_samples_leaf = 10\n'
SERIES = """
cd4 = { type = "numeric", history = { column = "value", where = { test = "CD4" } } }
vl = { type = "numeric", history = { column = "value", where = { test = "VL" } } }
sex = "categorical"
"""
STAGES = ["low", "fair", "good"]
OUTCOMES = {
    "cd4": 'where = { test = "CD4" }\n[outcome]\ncolumn = "value"\nthresholds = ["<=200"]',
    "vl": 'where = { test = "VL" }\n[outcome]\ncolumn = "value"\nscale = "log10"',
    "stage": f'where = {{ test = "stage" }}\n[outcome]\ncolumn = "value"\nlevels = {STAGES}',
    "death": '[outcome]\ncolumn = "end"\nevent = "died"\nthresholds = ["<=365"]',
}


def spec_text(kind, history="", name=None, forest=FOREST):
    horizon = "" if kind == "death" else "horizon = [60, 240]\n"
    stage = SERIES.splitlines()[2].replace("numeric", "categorical").replace("VL", "stage")
    stage = stage.replace("vl =", "stage =") + "\n"
    return (
        f'name = "{name or kind}"\nid_column = "patient"\n{OUTCOMES[kind]}\n'
        f'[history]\ntime_column = "date"\n{horizon}{history}\n'
        f"[features]{SERIES}{stage * (kind == 'stage')}{forest}"
    )


def day(number):
    return str(np.datetime64("2015-01-01") + int(number))


def tables(n=150, seed=0):
    """The laboratory's rows, shuffled, and the patients. The hazard falls as CD4 rises."""
    rng, rows, patients = np.random.default_rng(seed), [], []
    for i in range(n):
        name, level, start = f"{i:03}", rng.normal(), rng.integers(0, 700)
        death, last = rng.exponential(1200 * np.exp(0.8 * level)), rng.uniform(400, 1500)
        end = int(min(death, last)) + 1
        patients.append(
            (name, rng.choice(["F", "M"]), day(start + 200), day(start + end), int(death < last))
        )
        times = np.cumsum([0, *rng.integers(50, 200, 12)])
        for time in times[times < end]:
            cd4, vl = (
                np.exp(5.7 + 0.4 * level + 0.25 * rng.normal()),
                np.exp(5 - level + 1.5 * rng.normal()),
            )
            results = {"CD4": f"{cd4:.0f}", "stage": STAGES[np.digitize(cd4, [230, 380])]}
            if rng.random() < 0.7:
                results["VL"] = "<50" if vl < 50 else f"{vl:.0f}"
            rows += [(name, day(start + time), test, value) for test, value in results.items()]
    labs = pl.DataFrame(rows, ["patient", "date", "test", "value"], orient="row")
    columns = ["patient", "sex", "art_start", "end", "died"]
    return labs[rng.permutation(len(rows))], pl.DataFrame(patients, columns, orient="row")


def request_of(labs, patients, name, tests=("CD4", "VL")):
    """One patient, as a dashboard would send them: an entry for each row of the table."""
    own = labs.filter(pl.col("patient") == name, pl.col("test").is_in(tests))
    history = [{"time": date, test.lower(): value} for _, date, test, value in own.rows()]
    sex = patients.filter(patient=name)["sex"].item()
    return {"features": {"sex": sex}, "history": history}


def train(wrf, kind, history="", name=None, n=150):
    labs, patients = tables(n)
    spec = wrf.write("spec.toml", spec_text(kind, history, name))
    files = wrf.write("labs.csv", labs), "--join", wrf.write("patients.csv", patients)
    return wrf.ok("train", spec, *files, "--promote")
