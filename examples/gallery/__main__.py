"""Samples and calibrates each model of the gallery, and prints the table in `docs/gallery.md`.

Each row runs in a process of its own, under a time limit. With `--out`, a stopped run resumes.
"""

import argparse
import json
import logging
import multiprocessing
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import pymc as pm

import pymc_calibrate as pm_calibrate
from gallery import ROWS

WIDEST, SLOWEST = 1.5, 10.0  # A usable interval, over the chi-square one and over `pm.sample`.
COLUMNS = ["Family", "Model", "Data", "Scalar", "Calibrated 95%", "Width", "Failed", "Time"]


def analyse(name, pipe):
    """Send the sampler's seconds, and then what the calibration gave."""
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    row, quiet = ROWS[name], {"random_seed": 1, "progressbar": False}
    model, began = row.model(), perf_counter()
    sampler = {"chains": 4, "cores": 2, **quiet}
    idata = (
        pm.sample(model=model, **sampler) if isinstance(model, pm.Model) else model.fit(**sampler)
    )
    pipe.send(perf_counter() - began)
    began = perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
            options = {"var_names": [row.focus], **row.options, **quiet}
            pm_calibrate.calibrate(model, idata, "marginal_pdr", **options)
    except pm_calibrate.CalibrationError as error:
        pipe.send({"refusal": str(error)})
        return
    ends = pm_calibrate.summary(idata, ci_prob=0.95).iloc[0]
    pipe.send(
        {
            "seconds": perf_counter() - began,
            "interval": [ends.lower, ends.upper],
            "width": (ends.upper - ends.lower) / (ends.asymptotic_upper - ends.asymptotic_lower),
            "failed": float(idata["calibrated_marginal_pdr"]["failed"].max()),
            "warnings": [str(item.message) for item in caught],
        }
    )


def run(name, least_limit):
    """Return a row's record. It gets `SLOWEST` times the sampler's time, or the least limit."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=analyse, args=(name, theirs))
    process.start()
    theirs.close()
    try:
        sampling = ours.recv()
        limit = max(least_limit, SLOWEST * sampling)
        return {"sampling": sampling} | (ours.recv() if ours.poll(limit) else {"limit": limit})
    except EOFError:  # The process has printed its traceback.
        return {"crashed": True}
    finally:
        process.kill()
        process.join()


def outcome(row, record):
    if "crashed" in record or "refusal" in record:
        return "Error" if "crashed" in record else "Refused"
    if "limit" in record:
        return f"No answer in {record['limit']:.0f} s"
    if np.isinf(record["interval"]).sum() > row.open_ends:
        return "Open"
    if WIDEST < record["width"] < np.inf:
        return "Wide"
    return "Slow" if record["seconds"] > SLOWEST * record["sampling"] else "Usable"


def cells(row, record):
    figures = [""] * 4
    if "interval" in record:
        figures = [
            "{:.4g} to {:.4g}".format(*record["interval"]),
            f"{record['width']:.2f}" if np.isfinite(record["width"]) else "",
            f"{record['failed']:.2%}",
            f"{record['seconds'] / record['sampling']:.1f}",
        ]
    source = f"`{row.source}`" if row.source else "Simulated"
    return [row.family, row.title, source, f"`{row.focus}`", *figures, outcome(row, record)]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--out", type=Path, help="a folder that keeps each row and its warnings")
    parser.add_argument("--limit", type=float, default=60, help="the least time limit, in seconds")
    flags = parser.parse_args(arguments)
    if unknown := set(flags.names) - set(ROWS):
        parser.error(f"the gallery has no row {', '.join(sorted(unknown))}")
    print("|", " | ".join(COLUMNS), "| Outcome |")
    print("|---" * (len(COLUMNS) + 1) + "|")
    usable = []
    for name in flags.names or ROWS:
        path = flags.out and flags.out / f"{name}.json"
        if path and path.exists():
            record = json.loads(path.read_text("utf-8"))
        else:
            record = run(name, flags.limit)
            if path and "crashed" not in record:
                flags.out.mkdir(parents=True, exist_ok=True)
                path.with_suffix(".part").write_text(json.dumps(record), "utf-8")
                path.with_suffix(".part").replace(path)
        print("|", " | ".join(cells(ROWS[name], record)), "|", flush=True)
        usable.append(outcome(ROWS[name], record) == "Usable")
    print(f"\n{sum(usable)} of {len(usable)} rows are usable.")


if __name__ == "__main__":
    main()
