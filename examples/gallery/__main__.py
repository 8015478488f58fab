"""Samples and calibrates each model of the gallery, and prints the table in `docs/gallery.md`.

Each row runs in a process of its own, under a time limit. With `--out`, a stopped run resumes.
"""

import argparse
import json
import logging
import multiprocessing
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from time import perf_counter

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_calibrate as pm_calibrate
from gallery import ROWS

WIDEST, SLOWEST = 1.5, 10.0  # A usable interval, over the chi-square one and over `pm.sample`.
TABLE = "intervals"  # Stands among the statistics for the whole table.
COLUMNS = [
    "Family",
    "Model",
    "Data",
    "Scalar",
    "Calibrated 95%",
    "Against",
    "Width",
    "Failed",
    "Refits",
    "Time",
]


@contextmanager
def process(target, *arguments):
    """Run a function in a process of its own, and yield the pipe from it."""
    ours, theirs = multiprocessing.Pipe()
    worker = multiprocessing.Process(target=target, args=(*arguments, theirs))
    worker.start()
    theirs.close()
    try:
        yield ours
    finally:
        worker.kill()
        worker.join()


def quiet():
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    return {"random_seed": 1, "progressbar": False}


def calibrate(name, statistic, idata, pipe):
    """Send what the calibration gave."""
    options, row = quiet(), ROWS[name]
    model, began = row.model(), perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
            options |= {"var_names": [row.focus], **row.options}
            pm_calibrate.calibrate(model, idata, statistic, **options)
    except pm_calibrate.CalibrationError as error:
        pipe.send({"refusal": str(error)})
        return
    ends = pm_calibrate.summary(idata, ci_prob=0.95).iloc[0]
    pipe.send(
        {
            "seconds": perf_counter() - began,
            "interval": [ends.lower, ends.upper],
            "width": (ends.upper - ends.lower) / (ends.asymptotic_upper - ends.asymptotic_lower),
            "failed": float(idata[f"calibrated_{statistic}"]["failed"].max()),
            "refits": int(idata[f"calibrated_{statistic}"].attrs["n_refits"]),
            "warnings": [str(item.message) for item in caught],
        }
    )


def whole_table(name, _, idata, pipe):
    """Send what `intervals` gave with no option, but for the word on drop-out."""
    options, row = quiet(), ROWS[name]
    model, began = row.model(), perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
            censoring = row.options.get("censoring")
            table = pm_calibrate.intervals(model, idata, censoring=censoring, **options)
    except pm_calibrate.CalibrationError as error:
        pipe.send({"refusal": str(error)})
        return
    pipe.send(
        {
            "seconds": perf_counter() - began,
            "rows": len(table),
            "open": table.index[np.isinf(table.upper - table.lower)].tolist(),
            "table": str(table),
            "warnings": [str(item.message) for item in caught],
        }
    )


def analyse(name, statistics, least_limit, pipe):
    """Send a record for each statistic, which gets `SLOWEST` times the sampling or the limit."""
    sampler = {"chains": 4, "cores": 2, **quiet()}
    threadpool_limits(1, "blas")  # Chains whose BLAS threads compete can take 30 times as long.
    model, began = ROWS[name].model(), perf_counter()
    idata = (
        pm.sample(model=model, **sampler) if isinstance(model, pm.Model) else model.fit(**sampler)
    )
    sampling = perf_counter() - began
    for statistic in statistics:
        call, more = (whole_table, 3) if statistic == TABLE else (calibrate, 1)
        limit = more * max(least_limit, SLOWEST * sampling)
        with process(call, name, statistic, idata) as answer:
            record = answer.recv() if answer.poll(limit) else {"limit": limit}
        pipe.send({"sampling": sampling} | record)
        slow = record.get("limit", record.get("seconds", 0.0)) >= max(SLOWEST * sampling, 60.0)
        if slow and statistic == "marginal_fab":  # The others would take as long.
            for _ in statistics[statistics.index(statistic) + 1 :]:
                pipe.send({"skipped": True})
            return


def records_of(name, keys, flags):
    """Return a row's record for each statistic, running those that `--out` does not hold."""
    paths = {key: flags.out and flags.out / f"{name}-{key}.json" for key in keys}
    found = {
        key: json.loads(at.read_text("utf-8")) for key, at in paths.items() if at and at.exists()
    }
    if missing := [key for key in paths if key not in found]:
        # A process that crashes has printed its traceback.
        with process(analyse, name, missing, flags.limit) as answers, suppress(EOFError):
            for key in missing:
                found[key] = answers.recv()
                if path := paths[key]:
                    flags.out.mkdir(parents=True, exist_ok=True)
                    path.with_suffix(".part").write_text(json.dumps(found[key]), "utf-8")
                    path.with_suffix(".part").replace(path)
    return [found.get(key, {"crashed": True}) for key in paths]


def outcome(row, record):
    if "crashed" in record or "refusal" in record:
        return "Error" if "crashed" in record else "Refused"
    if "skipped" in record:
        return "Not tried"
    if "limit" in record:
        return f"No answer in {record['limit']:.0f} s"
    if np.isinf(record["interval"]).sum() > row.open_ends:
        return "Open"
    if WIDEST < record["width"] < np.inf:
        return "Wide"
    return "Slow" if record["seconds"] > SLOWEST * record["sampling"] else "Usable"


def cost(record):
    """Return the refits and the time over sampling, which are infinite without an answer."""
    if "interval" not in record:
        return np.inf, np.inf
    return record["refits"], record["seconds"] / record["sampling"]


def cells(row, records):
    """Return a row of the table. The interval is the first statistic's, against the last's."""

    def each(show):
        texts = [show(record) if "interval" in record else "–" for record in records]
        return " / ".join(texts).replace("nan", "–").replace("inf", "–")

    first, last = (record.get("interval", [np.nan] * 2) for record in (records[0], records[-1]))
    against = float(first[1] - first[0]) / float(last[1] - last[0])
    return [
        *(row.family, row.title, f"`{row.source}`" if row.source else "Simulated"),
        f"`{row.focus}`",
        "{:.4g} to {:.4g}".format(*first) if "interval" in records[0] else "",
        f"{against:.2f}" if np.isfinite(against) else "",
        each(lambda record: f"{record['width']:.2f}"),
        each(lambda record: f"{100 * record['failed']:.2g}"),
        each(lambda record: f"{record['refits'] / 1000:.0f}"),
        each(lambda record: f"{record['seconds'] / record['sampling']:.1f}"),
        " / ".join(dict.fromkeys(outcome(row, record) for record in records)),
    ]


def table_cells(row, record):
    """Return a row of the table of whole tables."""
    if "rows" not in record:
        return [row.family, row.title, "", outcome(row, record), "–"]
    names = ", ".join(f"`{name}`" for name in record["open"])
    time = f"{record['seconds'] / record['sampling']:.1f}"
    return [row.family, row.title, str(record["rows"]), names, time]


def print_tables(records):
    print("\n| Family | Model | Rows | With an infinite end | Time |")
    print("|---" * 5 + "|")
    for name, record in records.items():
        print("|", " | ".join(table_cells(ROWS[name], record)), "|")
    times = [
        one["seconds"] / one["sampling"] if "rows" in one else np.inf for one in records.values()
    ]
    print(f"\nintervals: the median table takes {np.median(times):.2f} times `pm.sample`.")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--out", type=Path, help="a folder that keeps each row and its warnings")
    parser.add_argument("--limit", type=float, default=60, help="the least time limit, in seconds")
    parser.add_argument("--statistic", nargs="+", default=["marginal_fab", "marginal_pdr"])
    flags = parser.parse_args(arguments)
    if unknown := set(flags.names) - set(ROWS):
        parser.error(f"the gallery has no row {', '.join(sorted(unknown))}")
    print("|", " | ".join(COLUMNS), "| Outcome |")
    print("|---" * (len(COLUMNS) + 1) + "|")
    usable, costs, tables = [], [], {}
    for name in flags.names or ROWS:
        *records, tables[name] = records_of(name, [*flags.statistic, TABLE], flags)
        print("|", " | ".join(cells(ROWS[name], records)), "|", flush=True)
        usable.append([outcome(ROWS[name], record) == "Usable" for record in records])
        costs.append([cost(record) for record in records])
    medians = zip(flags.statistic, np.sum(usable, axis=0), np.median(costs, axis=0), strict=True)
    for key, count, (refits, time) in medians:
        print(f"\n{key}: {count} of {len(usable)} rows are usable.", end=" ")
        print(f"The medians are {refits:,.0f} refits and {time:.2f} times `pm.sample`.")
    print_tables(tables)


if __name__ == "__main__":
    main()
