import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.time.timeline import times_of

RAIN = np.random.default_rng(1).exponential(5, (2, 1500))


def stations(calendar="standard", start="1979-01-01"):
    time = xr.date_range(start, periods=RAIN.shape[1], calendar=calendar, use_cftime=calendar != "standard")
    variables = {"rain": (("station", "time"), RAIN), "height": ("station", [3, 80]), "crs": 0}
    return xr.Dataset(variables, {"station": ["Oslo", "Bergen"], "time": time})


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_file_has_a_column_for_each_station(tmp_path, engine):
    stations("noleap").to_netcdf(path := tmp_path / "rain.nc", engine=engine)
    table = bv.read_table(path)
    assert table.to_dict("list") == {"rain_Oslo": RAIN[0].tolist(), "rain_Bergen": RAIN[1].tolist()}
    assert table.index[[0, 424]].tolist() == [pd.Timestamp("1979-01-01"), pd.Timestamp("1980-03-01")]
    with pytest.raises(OptionError, match="'rain_Oslo', 'rain_Bergen'"):
        bv.decluster(path, 20, 1, columns="rain")
    flags = [
        "--columns",
        "rain_Bergen",
        "--threshold",
        "20",
        "--run-length",
        "1",
        "--out",
        str(tmp_path / "events.csv"),
    ]
    assert main(["decluster", str(path), *flags]) == 0
    assert bv.read_table(tmp_path / "events.csv")["rain_Bergen"].max() == RAIN[1].max()


@pytest.mark.slow
def test_a_specification_chooses_a_station(tmp_path):
    stations("360_day").to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    (tmp_path / "oslo.toml").write_text(
        '[data]\nsource = "rain.nc"\ncolumns = "rain_Oslo"\nrun_length = 1\n[model]\nfamily = "tail"\n'
    )
    assert main(["run", str(tmp_path / "oslo.toml"), "--out", str(tmp_path), "--cores", "1", "--seed", "1"]) == 0
    assert "xi[rain_Oslo]" in bv.read_table(tmp_path / "summary.csv")["parameter"].tolist()


def test_stations_are_named_as_the_data_name_them():
    data = stations()
    assert list(as_table(data["rain"])) == ["Oslo", "Bergen"]
    assert list(as_table(data.isel(station=[1]))) == list(as_table(data["rain"].sel(station="Oslo"))) == ["rain"]
    assert list(as_table(data.assign_coords(station=[7, 9]))) == ["rain_7", "rain_9"]
    coded = data.drop_vars("station").assign(name=("station", [b"Oslo ", b"Bergen"]))
    assert list(as_table(coded)) == ["rain_Oslo", "rain_Bergen"]


@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 365), ("360_day", 360), ("all_leap", 366), ("julian", 365.25)]
)
def test_a_climate_calendar_keeps_its_years_and_has_no_gaps(calendar, days):
    rain = stations(calendar)["rain"].sel(station="Oslo")
    events = bv.decluster(rain, 25, "2D")
    assert events.attrs["years"] == pytest.approx(1500 / days, rel=0.002)
    assert events["rain"].tolist() == bv.decluster(RAIN[0], 25, 2)["x1"].tolist()


def test_a_climate_calendar_has_no_gaps_as_a_column_either():
    table = as_table(stations("360_day")).reset_index()
    assert bv.decluster(table, 25, "2D", time="time").attrs["years"] == pytest.approx(1500 / 360, rel=0.002)


def test_a_year_of_360_days_is_known_in_text_too():
    days = stations("360_day").indexes["time"]
    times = times_of(pd.DataFrame({"date": days.strftime("%Y-%m-%d")}), "date")
    assert times.is_unique
    assert times.year.tolist() == days.year.tolist()


def test_a_damaged_file_is_refused(tmp_path):
    stations().to_netcdf(path := tmp_path / "rain.nc", engine="h5netcdf")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(DataError, match="damaged"):
        bv.read_table(path)
