"""Compares the gallery's 95% ends with references, and counts their refits.

    python tests/benchmarks/ends.py --out ends.jsonl [ROW ...]

Each call is a default one with `marginal_fab`, on one core. A stopped run resumes from `--out`.
`references.json` has each row's ends at several seeds, from a search with ten times the refits.
That search misses a peak in `mtcars`, whose lower end is from a grid along the slices instead.
"""

import argparse
import json
import logging
import sys
import warnings
from pathlib import Path
from time import process_time

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))

from gallery import ROWS

import pymc_calibrate as pc
from pymc_calibrate.model.compiled import ModelOptions, PreparedModel
from pymc_calibrate.run.saving import bounds

REFERENCES = Path(__file__).with_name("references.json")
STATISTIC = "marginal_fab"


def compiled(name):
    """Compile a row, with the random effects that a call about its scalar would find."""
    row = ROWS[name]
    found = PreparedModel(model := row.model(), ModelOptions(**row.options), [row.focus]).options
    return pc.CompiledModel(model, **row.options | {"latent": found.latent})


def measure(name, model, seed, **options):
    """Return one call's ends, their reported errors, its refits and its seconds."""
    options |= {"random_seed": seed, "cores": 1, "progressbar": False}
    bounds.forget()
    began = process_time()
    result = pc.calibrate(model, None, STATISTIC, var_names=[ROWS[name].focus], **options)
    seconds, row = process_time() - began, pc.summary(result, ci_prob=0.95).iloc[0]
    return {
        "row": name,
        "seed": seed,
        "ends": [row.lower, row.upper],
        "errors": [row.lower_mcse, row.upper_mcse],
        "refits": int(result[f"calibrated_{STATISTIC}"].attrs["n_refits"]),
        "seconds": seconds,
    }


def compared(records, reference):
    """Return the error, shortfall and range of a row's ends, and its reported error over the real.

    The first three are percentages of the width. The real error is the spread between seeds.
    """
    ends, errors = (np.array([record[key] for record in records]) for key in ("ends", "errors"))
    truth = np.mean(reference or ends, axis=0)
    closed = np.isfinite(truth)
    # The finite end of a half-open interval is measured against its own size.
    width = np.ptp(truth) if closed.all() else abs(truth[closed].item())
    inward = (100 * (ends - truth) * [1, -1] / width)[:, closed]
    real = np.sqrt(ends[:, closed].var(axis=0, ddof=1).mean()) if len(ends) > 1 else np.nan
    error, shortfall = (np.sqrt(np.mean(inward**2)), inward.mean()) if reference else [np.nan] * 2
    reported = np.sqrt(np.mean(errors[:, closed] ** 2))
    return error, shortfall, np.ptp(inward, axis=0).max(), reported / real


def report(records):
    references, table = json.loads(REFERENCES.read_text("utf-8")), {}
    print("| Row | Refits | Seconds | Error, % | Shortfall, % | Range, % | Reported over real |")
    print("|---" * 7 + "|")

    def show(name, cells):
        print("| {} | {:,.0f} | {:.1f} | {:.2f} | {:.2f} | {:.1f} | {:.2f} |".format(name, *cells))

    for name in ROWS:
        if own := [record for record in records if record["row"] == name]:
            costs = (np.mean([record[key] for record in own]) for key in ("refits", "seconds"))
            table[name] = [*costs, *compared(own, references.get(name))]
            show(f"`{name}`", table[name])
    for title, reduce in (("Median", np.nanmedian), ("Mean", np.nanmean), ("Most", np.nanmax)):
        show(title, reduce(list(table.values()), axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = list(json.loads(REFERENCES.read_text("utf-8")))
    parser.add_argument("names", nargs="*", help="gallery rows; by default those with a reference")
    parser.add_argument("--out", type=Path, required=True, help="a file that keeps each call")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    flags = parser.parse_args()
    flags.out.touch()

    def kept():
        return [json.loads(line) for line in flags.out.read_text("utf-8").splitlines()]

    for name in flags.names or known:
        done = {record["seed"] for record in kept() if record["row"] == name}
        if seeds := [seed for seed in flags.seeds if seed not in done]:
            model = compiled(name)
            measure(name, model, 0, search="plugin", draws=20)  # It compiles what is left.
            for seed in seeds:
                record = measure(name, model, seed)
                with flags.out.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(record) + "\n")
    report(kept())


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    main()
