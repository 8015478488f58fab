"""Checkpoints of `calibrate`, and the bounds that calls share."""

import pytest
from support import QUICK, X, Y, group, regression, shrinkage

import pymc_calibrate as pc
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio
from pymc_calibrate.core.statistics.null import NullSampler
from pymc_calibrate.run.saving import bounds

NAMES = ["pdr", "marginal_fab"]
CALL = {"statistic": NAMES, "var_names": ["beta[age]", "sigma"], **QUICK}


@pytest.fixture
def refits(monkeypatch):
    """List the statistic of each data set that is simulated, with no bound remembered."""
    made, draw = [], NullSampler.draw

    def counted(sampler, points, seeds):
        made.extend([type(sampler.statistic)] * seeds.size)
        return draw(sampler, points, seeds)

    monkeypatch.setattr(NullSampler, "draw", counted)
    bounds.forget()
    return made


def assert_same(first, second, names=NAMES):
    for name in names:
        assert group(first, name).equals(group(second, name))
        for key in ("n_refits", "random_seed"):
            assert group(first, name).attrs[key] == group(second, name).attrs[key]


def test_a_call_killed_anywhere_resumes_to_the_same_result(tmp_path, refits):
    path, plain = tmp_path / "new" / "call.jsonl", pc.calibrate(regression(), **CALL)
    assert_same(plain, pc.calibrate(regression(), checkpoint=path, **CALL))
    lines, left = path.read_text().splitlines(keepends=True), []
    for kept in (1, 3, len(lines) // 2, len(lines) - 1, len(lines)):
        path.write_text("".join(lines[:kept]) + "".join(lines[kept:])[:40])
        bounds.forget()
        refits.clear()
        again = CALL | {"random_seed": None, "cores": 1 + kept % 2}
        assert_same(plain, pc.calibrate(regression(), checkpoint=path, **again))
        assert sorted(path.read_text().splitlines(keepends=True)) == sorted(lines)
        left.append(len(refits))
    assert left == sorted(left, reverse=True)
    assert left[-1] < left[0] / 50


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"draws": 400}, "draws"),
        ({"random_seed": 2}, "random_seed"),
        ({"var_names": "sigma"}, "scalars"),
        ({"grid": {"beta[age]": [0.0]}}, "grid"),
        ({"statistic": "marginal_wald"}, "statistic"),
        ({"data": {"y": Y + 1}}, "model or data"),
        ({"data": {"X": 2 * X}}, "model or data"),
    ],
)
def test_another_calls_checkpoint_is_refused_and_left_alone(change, name, tmp_path):
    path = tmp_path / "call.jsonl"
    call = QUICK | {"statistic": "marginal_pdr", "var_names": "beta[age]", "search": "plugin"}
    pc.calibrate(regression(), checkpoint=path, **call)
    before = path.read_bytes()
    with pytest.raises(pc.CalibrationError, match=f"differs in .*'{name}'"):
        pc.calibrate(regression(), checkpoint=path, **call | change)
    assert path.read_bytes() == before


def test_a_studys_checkpoint_and_a_calls_are_not_mixed_up(tmp_path):
    call, study = tmp_path / "call.jsonl", tmp_path / "study.jsonl"
    options = {"truth": "prior", "replications": 2, **QUICK}
    pc.calibrate(shrinkage(2), checkpoint=call, **QUICK)
    pc.check_coverage(shrinkage(2), checkpoint=study, **options)
    with pytest.raises(pc.CalibrationError, match="not a checkpoint of calibrate"):
        pc.calibrate(shrinkage(2), checkpoint=study, **QUICK)
    with pytest.raises(pc.CalibrationError, match="not a checkpoint of check_coverage"):
        pc.check_coverage(shrinkage(2), checkpoint=call, **options)


def test_a_fits_bound_is_found_once_and_changes_no_result(refits):
    call = QUICK | {"statistic": "marginal_fab", "var_names": "sigma"}
    first = pc.calibrate(regression(), **call)
    assert refits.count(LikelihoodRatio) > 0
    refits.clear()
    assert_same(first, pc.calibrate(regression(), **call), ["marginal_fab"])
    other = pc.calibrate(regression(), **call | {"random_seed": 2, "var_names": "beta[age]"})
    pc.possibility(regression(), None, {"sigma": 2}, "marginal_fab", **QUICK)
    assert refits.count(LikelihoodRatio) == 0
    limits = {group(found, "marginal_fab").attrs["bound_threshold"] for found in (first, other)}
    assert len(limits) == 1
    pc.calibrate(regression(), {"y": Y + 1}, **call)
    assert refits.count(LikelihoodRatio) > 0
