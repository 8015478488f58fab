"""The command line that the coverage studies share."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_calibrate as pm_calibrate

MARGINAL = ["marginal_wald", "marginal_pdr"]
LEVELS = (0.8, 0.9, 0.95)


def parser(description):
    """Return the flags that every study has."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--replications", type=int, default=512)
    flags.add_argument("--draws", type=int, default=500, help="simulations behind each value")
    flags.add_argument("--statistic", nargs="+", default=["wald", "pdr", "marginal_wald"])
    flags.add_argument("--scalars", nargs="+", help="labels for the marginal statistics")
    flags.add_argument("--mcmc", action="store_true", help="also score the posterior")
    flags.add_argument("--every-level", action="store_true", help="not only those from 80%% up")
    flags.add_argument("--widths", action="store_true", help="compare interval widths instead")
    flags.add_argument("--seed", type=int, default=1)
    flags.add_argument("--cores", type=int)
    flags.add_argument("--out", type=Path, help="a folder for the checkpoint, result and figure")
    return flags


def run(name, model, truth, scalars, flags, quantities=None, **options):
    """Run one condition and print its table. With `--out`, a stopped run resumes."""
    compiled = pm_calibrate.compile_model(model, **options)
    shared = {"var_names": flags.scalars or scalars, "draws": flags.draws, "cores": flags.cores}
    if flags.widths:
        print(widths(model, compiled, truth, flags, shared).round(2))
        return
    result = pm_calibrate.check_coverage(
        compiled,
        statistic=flags.statistic,
        truth=truth,
        quantities=quantities,
        replications=flags.replications,
        posterior=flags.mcmc,
        ci_prob=None if flags.every_level else min(LEVELS),
        checkpoint=flags.out and flags.out / f"{name}.jsonl",
        random_seed=flags.seed,
        **shared,
    )
    print(name, table(result).round(3).to_string(), sep="\n")
    if flags.out:
        result.to_netcdf(flags.out / f"{name}.nc")
        columns = min(3, result["coverage"].sizes["target"])
        figure = pm_calibrate.plot_coverage(result, col_wrap=columns, visuals={"pointwise": False})
        figure.savefig(flags.out / f"{name}.png", dpi=110)


def run_cells(description, cells, statistic, prefix=""):
    """Run several models. Each cell fills one, and returns its truth, scalars and options."""
    options = parser(description)
    options.add_argument("--cells", nargs="+", choices=cells, default=list(cells))
    options.set_defaults(statistic=[statistic], replications=256)
    flags = options.parse_args()
    for name in flags.cells:
        with pm.Model() as model:
            truth, scalars, compiling = cells[name]()
        run(prefix + name, model, truth, scalars, flags, **compiling)


def repeated(replicate, name, flags):
    """Return a table of `replicate(index)`'s records. With `--out`, a stopped run resumes."""
    path = flags.out and flags.out / f"{name}.json"
    records = json.loads(path.read_text("utf-8")) if path and path.exists() else []
    for index in range(len(records), flags.replications):
        records.append(replicate(index))
        if path:
            flags.out.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_text(json.dumps(records), "utf-8")
            path.with_suffix(".part").replace(path)
    return pd.DataFrame(records[: flags.replications])


def table(result):
    """Return coverage at three levels, and how often the search reached the truth's p-value."""
    levels = {
        f"{level:.0%}": pm_calibrate.coverage_summary(result, level)["coverage"] for level in LEVELS
    }
    wide = pd.DataFrame(levels).unstack("method", sort=False).swaplevel(axis=1)
    pair = {"method": ["calibrated", "pointwise"]}  # `method=` is a keyword of `sel` itself.
    group = result["coverage"]
    calibrated, pointwise = group["possibility"].sel(pair).transpose("method", ...).values
    error = np.sqrt((group["mcse"].sel(pair) ** 2).sum("method").values)
    # Above the last level that is read, a value that stopped early has gone far enough.
    wanted = np.minimum(pointwise, 1.0 - group.attrs.get("ci_prob", 0.0))
    reached = np.where(np.isnan(calibrated), np.nan, calibrated >= wanted - 3 * error)
    wide = wide.drop(columns="pointwise", level=0).sort_index(axis=1)
    wide["search", "reached"] = np.nanmean(reached, axis=0)
    return wide


def widths(model, compiled, truth, flags, shared):
    """Return the calibrated 95% interval's width over the posterior's, across data sets."""
    rng, ratios = np.random.default_rng(flags.seed), []
    [outcome] = model.observed_RVs
    for _ in range(flags.replications):
        point = truth(rng)
        design = {name: point.pop(name) for name in list(point) if model[name] in model.data_vars}
        pm.set_data(design, model=model)
        y = pm.draw(pm.do(model, point)[outcome.name], random_seed=rng)
        pm.set_data({"observations": y}, model=model)
        idata = pm.sample(model=model, chains=2, cores=1, random_seed=rng, progressbar=False)
        pm_calibrate.calibrate(
            compiled, idata, MARGINAL, random_seed=rng, progressbar=False, **shared
        )
        for statistic in MARGINAL:
            row = pm_calibrate.summary(idata, statistic, ci_prob=0.95)
            ratio = (row.upper - row.lower) / (row.posterior_upper - row.posterior_lower)
            ratios += [(statistic, label, value) for label, value in ratio.items()]
    frame = pd.DataFrame(ratios, columns=["statistic", "scalar", "ratio"])
    return frame.groupby(["statistic", "scalar"])["ratio"].agg(["median", "min", "max"])
