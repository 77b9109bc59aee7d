import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.batch.engine import run_tasks
from bvpareto_bayes.batch.ledger import Ledger, Task, digest, file_stem
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataWarning, InputError
from bvpareto_bayes.inference.results import model_of

LAW = bv.distribution("marshall-olkin", [1.7, 1.2, 1.4])
KNOWN = {"family": "marshall-olkin", "loc": 0, "scale": 1}


def write_files(folder, count):
    paths = [folder / f"site{i:02}.csv" for i in range(count)]
    for seed, path in enumerate(paths):
        pd.DataFrame(LAW.rvs(60, seed), columns=["a", "b"]).to_csv(path, index=False)
    return paths


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.nc")}


def test_one_bad_file_stops_nothing_and_only_changes_are_refitted(tmp_path):
    paths, out = write_files(tmp_path, 5), tmp_path / "out"
    paths[1].write_text("a,b\n1,2\n3,oops\n4,5\n")

    def run(**changes):
        with pytest.warns(DataWarning, match="2 failed"):
            return bv.fit_many([*paths, tmp_path / "absent.csv"], out=out, cores=1, **KNOWN | changes)

    table, first = run(), stamps(out)
    messages = table[table["status"] == "failed"].set_index("dataset")["message"]
    assert "oops" in messages["site01"]
    assert "no such file" in messages["absent"]
    stored = table[table["dataset"] == "site03"].set_index("parameter")
    pd.testing.assert_series_equal(stored["mean"], bv.summary(bv.load(out / "site03.nc"))["mean"], check_names=False)
    np.testing.assert_allclose(pd.read_csv(out / "summary.csv")["mean"], table["mean"])

    pd.testing.assert_frame_equal(run(), table)
    assert stamps(out) == first
    pd.DataFrame(LAW.rvs(60, 99), columns=["a", "b"]).to_csv(paths[0], index=False)
    (out / "site02.nc").write_bytes(b"damaged")
    run()
    assert {name for name, stamp in stamps(out).items() if stamp != first[name]} == {"site00.nc", "site02.nc"}
    second = stamps(out)
    run(priors={"alpha": bv.priors.Gamma(2, 1)})
    assert not stamps(out).items() & second.items()


def test_a_result_is_not_left_to_stand_for_data_that_now_fail(tmp_path):
    (path,) = write_files(tmp_path, 1)
    bv.fit_many([path], out=tmp_path, cores=1, **KNOWN)
    path.write_text("a,b\n")
    with pytest.warns(DataWarning):
        bv.fit_many([path], out=tmp_path, cores=1, **KNOWN)
    assert [each.name for each in tmp_path.glob("*.nc*")] == ["site00.nc.outdated"]


def test_group_names_are_safe_as_files_and_in_spreadsheets(tmp_path):
    names = ["../up", "=SUM(A1)", "007", "7", "1.10", "1.1", "CON", "a", "A", "Zürich", "2020"]
    frame = pd.DataFrame(LAW.rvs(40 * len(names), 0), columns=["a", "b"]).assign(code=np.repeat(names, 40))
    frame.to_csv(tmp_path / "all.csv", index=False)
    table = bv.fit_many(tmp_path / "all.csv", by="code", out=tmp_path / "out", cores=1, random_seed=1, **KNOWN)
    assert set(table["dataset"]) == set(names)
    assert (table["rows"] == 40).all()
    assert len({path.name.lower() for path in (tmp_path / "out").glob("*.nc")}) == len(names)
    with (tmp_path / "out" / "summary.csv").open(encoding="utf-8-sig") as file:
        assert {"'=SUM(A1)", "'007", "'1.10", "7", "Zürich"} <= {row["dataset"] for row in csv.DictReader(file)}


def test_numeric_codes_are_not_merged(tmp_path):
    frame = pd.DataFrame(LAW.rvs(80, 0), columns=["a", "b"]).assign(code=np.repeat(["01", "1"], 40))
    frame.to_csv(tmp_path / "all.csv", index=False)
    frame.to_excel(tmp_path / "all.xlsx", index=False)
    for name in ("all.csv", "all.xlsx"):
        assert set(bv.fit_many(tmp_path / name, by="Code", cores=1, random_seed=1, **KNOWN)["dataset"]) == {"01", "1"}


@pytest.mark.slow
@given(st.text(), st.text())
def test_file_stems_are_plain_and_distinct(first, second):
    stem = file_stem(first)
    assert stem.replace("_", "").replace("-", "").replace(".", "").isalnum()
    assert stem[0] not in ".-"
    assert len(stem) < 100
    assert (stem == file_stem(second)) == (first == second)


def test_a_mistake_in_the_options_is_raised_once():
    for options, message in (
        ({"drawz": 3}, "Did you mean 'draws'"),
        ({"method": "x"}, "Unknown method"),
        ({"cores": 1, "scheduler": "x"}, "only one"),
    ):
        with pytest.raises(InputError, match=message):
            bv.fit_many([LAW.rvs(20, 0)], **options)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_table_and_reports_its_failure(tmp_path):
    write_files(tmp_path, 30)[-1].write_text("")
    (tmp_path / "sites.toml").write_text('[data]\nsource = "site*.csv"\n[model]\nloc = 0\nscale = 1\n')
    command = ["run", str(tmp_path / "sites.toml"), "--seed", "3", "--out"]
    killed = tmp_path / "killed"
    process = subprocess.Popen(
        [sys.executable, "-m", "bvpareto_bayes", *command, str(killed), "--cores", "2"], start_new_session=True
    )
    for _ in range(30_000):
        if len(list(killed.glob(".tasks/*.json"))) >= 3 or process.poll() is not None:
            break
        time.sleep(0.005)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    done, before = len(list(killed.glob(".tasks/*.json"))), stamps(killed)
    assert 3 <= done < 29
    assert not (killed / "summary.csv").exists()
    assert list(killed.glob(".*.part"))
    for name in (".tasks/.0123456789ab.part", "download.part"):
        (killed / name).touch()

    assert (
        main([*command, str(killed), "--cores", "1"]) == main([*command, str(tmp_path / "whole"), "--cores", "1"]) == 1
    )
    assert len(stamps(killed).items() & before.items()) == done
    assert (killed / "summary.csv").read_bytes() == (tmp_path / "whole" / "summary.csv").read_bytes()
    assert [path.name for path in killed.rglob("*.part")] == ["download.part"]


@pytest.mark.slow
def test_a_task_that_kills_its_process_fails_alone():
    def work(number):
        return os._exit(1) if number == 2 else {"number": number}

    outcomes = list(run_tasks((Task(str(i), work, (i,)) for i in range(6)), 6, Ledger(None), False, cores=2))
    assert [outcome.get("number") for outcome in outcomes] == [0, 1, None, 3, 4, 5]
    assert "worker died" in outcomes[2]["error"]


def test_tasks_are_made_only_as_they_are_needed():
    made = []
    tasks = (made.append(i) or Task(str(i), dict, ()) for i in range(500))
    ahead = [len(made) - i for i, _ in enumerate(run_tasks(tasks, 500, Ledger(None), False, cores=1))]
    assert len(ahead) == 500
    assert max(ahead) <= 2


def test_positions_are_those_of_the_whole_table():
    frame = pd.DataFrame(np.c_[np.zeros(60), LAW.rvs(60, 0), np.arange(60)], columns=["g", "a", "b", "c"])
    table = bv.fit_many(frame, by="g", columns=[1, 2], cores=1, random_seed=1, **KNOWN)
    assert table["parameter"].tolist() == ["alpha[common]", "alpha[a]", "alpha[b]"]
    with pytest.raises(InputError, match="name its flag columns"):
        bv.fit_many(frame, by="g", censored=np.zeros((60, 2), dtype=bool))


def test_a_fingerprint_sees_the_index_the_types_and_the_attrs():
    days = pd.date_range("2000", periods=2, tz="UTC")
    frame = pd.DataFrame({"flow": [1, 0], "site": pd.Categorical(["a", "b"])}, days)
    noted = frame.copy()
    noted.attrs["years"] = 3
    changed = [frame.shift(freq="D"), frame.tz_convert("Asia/Tokyo"), frame.rename_axis("date"), noted]
    changed += [frame.astype({"flow": bool}), frame.assign(site=frame["site"].cat.reorder_categories(["b", "a"]))]
    assert len({digest(each) for each in [frame, frame.copy(), *changed]}) == 1 + len(changed)


def test_a_fingerprint_sees_labels_and_cells_of_any_kind():
    frames = [pd.DataFrame({"tags": cells}) for cells in ([["x"], {}], [["y"], {}], [1, "a"], ["1", "a"])]
    labelled = [pd.Series([1.0, 2.0], list(labels)) for labels in ("ab", "ba")]
    prints = [digest(each) for each in frames + labelled]
    assert len(set(prints)) == len(prints)
    assert prints == [digest(each.copy()) for each in frames + labelled]
    assert digest({("a", 1): 2}) != digest({("a", 1): 2})


def test_a_column_of_lists_may_be_carried_but_names_no_groups(tmp_path):
    frame = pd.DataFrame(LAW.rvs(120, 0), columns=["a", "b"]).assign(site=["x", "y"] * 60, tags=[["t"]] * 120)
    table = bv.fit_many(frame, by="site", columns=["a", "b"], out=tmp_path, cores=1, random_seed=1, **KNOWN)
    assert set(table["status"]) == {"ok"}
    with pytest.raises(InputError, match="cannot name groups"):
        bv.fit_many(frame, by="tags", columns=["a", "b"], cores=1)


@pytest.mark.filterwarnings("always::bvpareto_bayes.errors.DataWarning")
def test_a_bayesian_profile_says_that_it_ignores_the_interval(tmp_path, capsys):
    (model := tmp_path / "model.toml").write_text(
        f'[data]\nsource = "{write_files(tmp_path, 1)[0].name}"\n[model]\nfamily = "marshall-olkin"\nloc = 0\nscale = 1'
    )
    assert main(["run", str(model), "--interval", "wald", "--cores", "1", "--out", str(tmp_path / "out")]) == 0
    assert "(--interval) is ignored" in capsys.readouterr().err


@pytest.mark.slow
def test_a_batch_and_a_specification_fit_events_given_their_selection(tmp_path):
    days = pd.DataFrame(bv.distribution("gaussian", xi=0.1, tau=0.3).rvs(8000, 0), columns=["a", "b"])
    events = days.assign(site=days.index % 2)[(days > 3).any(axis=1)]
    events.to_csv(tmp_path / "events.csv", index=False)
    options = {"by": "site", "columns": ["a", "b"], "cores": 1, "random_seed": 0}
    bv.fit_many(tmp_path / "events.csv", "gaussian", selected=[3, 3], out=tmp_path / "many", **options)
    bv.fit_many(
        bv.decluster(days, 3, 1).assign(site=lambda x: x.index % 2), "gaussian", out=tmp_path / "own", **options
    )
    (model := tmp_path / "model.toml").write_text(
        '[data]\nsource = "events.csv"\ncolumns = ["a", "b"]\nby = "site"\nselected = [3, 3]\n'
        '[model]\nfamily = "gaussian"\nthreshold = 4\n[priors]\nquiet = "LogNormal(0, 1)"'
    )
    assert main(["run", str(model), "--seed", "0", "--cores", "1", "--out", str(tmp_path / "run")]) == 0
    fits = {path: model_of(bv.load(path)) for path in tmp_path.glob("*/*.nc")}
    assert [each.sample.selected.tolist() for each in fits.values()] == [[3, 3]] * 6
    assert [each.priors["quiet"] for each in fits.values() if each.has_quiet] == [(bv.priors.LogNormal(0, 1),)] * 2
