"""Loggers' layouts: the table, the time and the zone are found, or the file is refused."""

import contextlib
import json
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_enkf as da

STAMPS = pd.to_datetime(
    ["2023-05-17 22:30", "2023-05-17 23:30", "2023-05-18 00:00", "2023-05-18 03:15"]
)
HOURS = [0, 1, 1.5, 4.75]
VALUES = np.array([[1.5, 20.25], [2.5, 21.5], [-3.5, 22.75], [4.25, 23.0]])
# The names over the time's columns, and how each is written.
TIMES = [
    (["Timestamp"], ["%Y-%m-%dT%H:%M:%S"]),
    (["Sampled"], ["%d.%m.%Y %H:%M"]),
    (["Date", "Time"], ["%m/%d/%Y", "%H:%M:%S"]),
    (["Time", "Date"], ["%H:%M", "%Y-%m-%d"]),
    (["YYYYMMDD", "HHMM"], ["%Y%m%d", "%-H%M"]),
    (["YY", "MM", "DD", "hh", "mm"], ["%y", "%m", "%d", "%H", "%M"]),
    (
        ["Day", "Month", "Year", "Hour", "Minute", "Second", "ms"],
        ["%d", "%-m", "%Y", "%-H", "%M", "0", "0"],
    ),
    (["year", "doy", "hhmm"], ["%Y", "%j", "%-H%M"]),
]
NOTES = [
    ["Borehole log"],
    ["Site", "Upper field", "east"],
    ["Exported", "2023-06-01"],
    ["Interval", "60", "minutes"],
    ["Serial", "4711", "4712", "4713"],
    ["# checked in 2023"],
    [""],
]
FOOTERS = [["End of record"], ["Mean", "1.2", "21.9"], ["# 4 rows"], [""]]


def random_layout(rng):
    """Write the one table in some way, and return the text."""

    def some(items):
        return [items[k] for k in rng.permutation(len(items))[: rng.integers(len(items))]]

    delimiter = rng.choice([",", ";", "\t", "|", " "])
    names, patterns = TIMES[rng.integers(len(TIMES))]
    before = some([("No.", None), ("Station", "260")])
    header = [*(name for name, _ in before), *names, "north", "south"]
    mark = "," if delimiter in ";\t" and rng.random() < 0.5 else "."
    rows = [
        [*(cell or str(k + 1) for _, cell in before), *(stamp.strftime(p) for p in patterns)]
        + [str(x).replace(".", mark) for x in values]
        for k, (stamp, values) in enumerate(zip(STAMPS, VALUES, strict=True))
    ]
    rows = [[c.replace(" ", "_" if delimiter == " " else " ") for c in row] for row in rows]
    units = [["-"] * (len(header) - 2) + ["degC", "m/s"]] * rng.integers(2)
    heading = rng.choice(["", "", "# "]) + delimiter.join(header)
    if heading[0] == "#" and names[0] != "Sampled" and rng.random() < 0.5:
        heading = "# " + rng.choice([" ", ", "]).join(header)
    lines = [*map(delimiter.join, some(NOTES)), heading]
    lines += map(delimiter.join, [*units, *rows, *some(FOOTERS)])
    return str(rng.choice(["\n", "\r\n"])).join([*lines, ""])


@pytest.fixture
def read(tmp_path):
    def call(text, name="log.txt", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return da.read_observations(tmp_path / name, **{"unit": "hours"} | options)

    return call


@pytest.mark.parametrize("seed", range(8))
def test_one_table_in_random_layouts(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        text = random_layout(rng)
        found = read(text)
        assert (found.names, found.origin) == (("north", "south"), STAMPS[0]), text
        assert_allclose(found.times, HOURS, err_msg=text)
        assert_array_equal(found.values, VALUES, text)


def fuzz(count, folder, seed=0):
    """Damage good files. Anything but a result or a ``ValueError`` is raised."""
    rng, file = np.random.default_rng(seed), Path(folder) / "fuzz"
    pieces = [
        b"",
        b"\0",
        b'"',
        b"\n",
        b",",
        b" ",
        b"#",
        b"9" * 400,
        b"1e999",
        b"24:00",
        b"\xff",
        b"(",
        b"UTC+",
        b"-",
    ]
    warnings.simplefilter("ignore")
    for _ in range(count):
        data = bytearray(random_layout(rng).encode())
        for _ in range(rng.integers(1, 8)):
            at, other = rng.integers(len(data) + 1, size=2)
            new = [*pieces, rng.bytes(3), data[other : other + 30]][rng.integers(len(pieces) + 2)]
            data[at : at + rng.choice([0, 1, 5, 40])] = new
        file.write_bytes(data)
        for reader in (da.read_observations, da.read_sensors):
            with contextlib.suppress(ValueError):
                repr(reader(file))


def test_any_bytes_give_a_result_or_a_value_error(tmp_path):
    command = [sys.executable, __file__, "400", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-3000:] + repr((tmp_path / "fuzz").read_bytes())


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ('"#","Date Time, GMT+02:00",a\n1,05/17/23 03:00 AM,1\n2,05/17/23 04:00 AM,2\n', [1, 2]),
        ("Time zone: America/Denver\ntime,a\n2023-05-17 00:00,1\n2023-05-17 01:00,2\n", [6, 7]),
        ("# Times are in GMT\ntime,a\n2023-05-17 00:00,1\n2023-05-17 01:00,2\n", [0, 1]),
        ("time,a\nUTC,K\n2023-05-17 00:00,1\n2023-05-17 01:00,2\n", [0, 1]),
        ("time,tz,a\n2023-05-17 01:00,PDT,1\n2023-05-17 01:00,PST,2\n", [8, 9]),
        ("time,a\n2023-05-17 02:00 CEST,1\n2023-05-17 02:00 CET,2\n", [0, 1]),
        ("time,utc_offset,a\n2023-05-17 05:00,2,1\n2023-05-17 05:00,1,2\n", [3, 4]),
    ],
)
@pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
def test_a_zone_that_the_file_states_holds(read, text, hours, timezone):
    found = read(text, origin="2023-05-17T00:00Z", timezone=timezone)
    assert found.names == ("a",) and found.times.tolist() == hours and "states" in str(found)


@pytest.mark.parametrize(
    ("text", "options", "names", "times"),
    [
        ("# Probe 0 (1 2 3)\n# Probe 0\n# Time\n0.5 7\n1 8\n", {}, ("0",), [0.5, 1]),
        ("# Time\n0.5 (1 2 3)\n1 (4 5 6)\n", {}, ("1", "2", "3"), [0.5, 1]),
        ("X0\t2\t\nDelta_X\t0,25\t\nX_Value\ta\n\t5\n\t6\n", {}, ("a",), [2, 2.25]),
        ("log,A,B\ntime,T,T\n0,5,6\n1,7,8\n", {}, ("A T", "B T"), [0, 1]),
        ("when a b\n2023-05-17 00:00 1 2\n2023-05-17 02:00 3 4\n", {}, ("a", "b"), [0, 2]),
        ("% Time (s)   u, point 1\n0 5\n1 6\n", {}, ("u, point 1",), [0, 1]),
        ('VARIABLES = "t", "a"\nZONE I=2\n0 5\n1 6\n', {}, ("a",), [0, 1]),
        ("step,time,a\n1,0.5,4\n2,1,5\n3,2,6\n", {}, ("a",), [0.5, 1, 2]),
        ("Date,Time,x,a\n5/17/23,11:00,AM,1\n5/17/23,1:00,PM,2\n", {}, ("a",), [0, 2]),
        ("year,doy,a\n2023,137.25,1\n2023,137.5,2\n", {}, ("a",), [0, 6]),
        ("t,a,a_flag\n0,5,ok\n1,6,bad\n", {}, ("a",), [0, 1]),
        ("t,a,b\n0,5,1\n1,6,2\n2,7,3\n3,8", {}, ("a", "b"), [0, 1, 2]),
        ("t,z,v\n0,0.5m,1\n0,0.25m,2\n0,10m,3\n", {"sensor": "z"}, ("0.25m", "0.5m", "10m"), [0]),
        (
            "date,clock,ms,a\n2023-05-17,00:00:00,900,1\n2023-05-17,00:00:01,25,2\n",
            {"unit": "ms"},
            ("a",),
            [0, 125],
        ),
        (
            "7,2023,137,2400,1\n7,2023,138,30,2\n",
            {"time": [1, 2, 3], "time_format": "%Y %j %H%M", "columns": 4},
            ("4",),
            [0, 0.5],
        ),
    ],
)
def test_kinds_of_file(read, text, options, names, times):
    found = read(text, **options)
    assert found.names == names and found.times.tolist() == times


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("n,from,to,a\n1,2023-05-17,2023-05-18,1\n2,2023-05-18,2023-05-19,2\n", {}, "time="),
        (
            "date,station,a\n2023-05-17,1,5\n2023-05-18,2,6\n2023-05-19,1,7\n",
            {"columns": "a"},
            "sensor=",
        ),
        ("unit,a\n9,1\n9,2\n9,3\n", {"duplicates": "mean"}, "never changes"),
        ("date,hhmm,a\n2023-05-17,1075,1\n", {}, "impossible hour"),
        ("time,a,b\n2023-05-1x,1.5,2.5\n2023-05-18,2,3\n2023-05-19,2,3\n", {}, "line 2"),
    ],
)
def test_what_has_two_readings_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_printing_shows_what_was_understood(read):
    found = read("Pond\nNo.,Date,a,b\n1,17.05.2023,-99,2\n2,18.05.2023,1,2\nEnd\n", missing=-99)
    wanted = "header: line 2", "Date, where '17.05.2023' was read as 2023-05-17", "zone: none"
    wanted += "the columns No.", "2 other line", "to 2023-05-18", "sensors: a, b", "1 of a", "-99"
    assert not [part for part in wanted if part not in str(found)]


def netcdf(folder, variables, **coordinates):
    data = xr.Dataset(variables, coordinates, {"Conventions": "CF-1.8"})
    plain = {name: {"_FillValue": None} for name in data.variables if data[name].dtype.kind == "f"}
    data.to_netcdf(folder / "data.nc", engine="h5netcdf", encoding=plain)
    return folder / "data.nc"


SINCE = {"units": "hours since 2023-05-17"}
IDS = ("site", ["weir", "ford"], {"cf_role": "timeseries_id"})


@pytest.mark.parametrize(
    "variables",
    [
        {
            "h": ("o", [1.0, 3, 2]),
            "time": ("o", [0.0, 2, 1], SINCE),
            "n": ("site", [2, 1], {"sample_dimension": "o"}),
        },
        {
            "h": ("o", [1.0, 2, 3]),
            "time": ("o", [0.0, 1, 2], SINCE),
            "i": ("o", [0, 1, 0], {"instance_dimension": "site"}),
        },
        {
            "h": (("site", "o"), [[1, 3], [2, np.nan]]),
            "time": (("site", "o"), [[0, 2], [1, np.nan]], SINCE),
        },
    ],
)
def test_cf_series_with_their_own_times(tmp_path, variables):
    path = netcdf(tmp_path, variables, name=IDS)
    with xr.open_dataset(path, engine="h5netcdf") as opened:
        for source in (path, opened):
            found = da.read_observations(source, unit="h", origin="2023-05-17", timezone="+02:00")
            assert found.names == ("weir", "ford") and found.times.tolist() == [2, 3, 4]
            assert_array_equal(found.values, [[1, np.nan], [np.nan, 2], [3, np.nan]])


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.array([1.0, 99, 3]), {"valid_range": [0.0, 50.0]}),
        (np.int16([10, 900, 30]), {"scale_factor": 0.1, "valid_max": np.int16(500)}),
        (np.int16([10, -32767, 30]), {"scale_factor": 0.1}),
        (np.float32([1, 9.96921e36, 3]), {}),
    ],
)
def test_cf_invalid_values(tmp_path, stored, attributes):
    path = netcdf(tmp_path, {"h": ("time", stored, attributes)}, time=("time", [0, 1, 2], SINCE))
    assert_allclose(da.read_observations(path).values[:, 0], [1, np.nan, 3])


FIRST = "time,a,b\n2023-05-17 00:00Z,1,11\n2023-05-17 08:00Z,2,12\n"
NEXT = "time,B,A\n2023-05-17 10:00+02:00,12,2\n2023-05-17 18:00+02:00,13,3\n"


def test_downloads_read_as_one_record(read, tmp_path):
    read(FIRST, "2.csv"), read(NEXT, "1.csv")
    found = da.read_observations(tmp_path / "*.csv", unit="h", columns=["a", "b"])
    assert found.times.tolist() == [0, 8, 16] and found.values.tolist() == [
        [1, 11],
        [2, 12],
        [3, 13],
    ]
    read(NEXT.replace("12,2", "12,7"), "1.csv")
    with pytest.raises(ValueError, match=r"'a' different values.*duplicates="):
        da.read_observations([tmp_path / "2.csv", tmp_path / "1.csv"])


def still(sensors=None):
    model = da.ArrayModel(lambda x, t, dt: x, 2, dt=1.0)
    sensors = sensors(model) if sensors else da.MatrixSensors(model, np.eye(2), std=5.0)
    return da.EnKF(model, sensors, da.priors.Gaussian(model, std=9.0), members=8)


@pytest.mark.parametrize("released", [False, True])
def test_a_run_places_the_next_download_on_its_own_origin(read, tmp_path, released):
    first, out = read(FIRST), tmp_path / "run"
    list(da.record(still(), list(first) if released else first, out, progress="off"))
    if released:  # version 0.1 has the origin in the settings alone
        settings = json.loads((out / "settings.json").read_text())
        own = {"time_origin": str(first.origin), "time_unit": "hours", "sensor_names": ["a", "b"]}
        (out / "settings.json").write_text(json.dumps(settings | own))
    list(da.record(still(), read(NEXT, unit="days"), out, resume=True, progress="off"))
    history = da.read_history(out)
    assert history["time"].values.tolist() == [0, 8, 16]
    assert_allclose(history["observed"], [[1, 11], [2, 12], [3, 13]])


@pytest.mark.parametrize(
    ("times", "new"),
    [
        ([0, 0.3334, 1], [1]),
        ([1 / 3 + 1e-9, 1], [1]),
        ([0, 1 / 3, 0.3334], [0.3334]),
        ([0.34], [0.34]),
    ],
)
def test_a_time_with_other_digits_is_not_assimilated_twice(times, new):
    enkf = still()
    *_, last = enkf.assimilate([(0, [1, 1]), (1 / 3, [1, 1])])
    assert [one.time for one in enkf.assimilate([(t, [1, 1]) for t in times], start=last)] == new


def test_a_sensor_may_be_undefined_while_it_is_not_measured():
    def run(second, datum):
        enkf = still(lambda model: da.FunctionSensors(model, lambda x: [x[0], second], 2, std=1.0))
        return [one.mean for one in enkf.assimilate([(t, [1.0, datum]) for t in range(3)])]

    assert_allclose(run(np.nan, np.nan), run(0.0, np.nan))
    with pytest.raises(da.ConvergenceError, match="reading 1"):
        run(np.nan, 1.0)


if __name__ == "__main__":
    da.read_observations  # noqa: B018  (loads the libraries before the cap)
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + 2**29, held + 2**29))
    fuzz(int(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
