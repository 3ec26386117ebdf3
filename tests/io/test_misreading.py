"""A file is read rightly, or refused with advice that then gives the right record."""

import ast
import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from logger_files import FILES, STAMPS, A, B, rows
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_enkf as da

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan


@pytest.fixture
def save(tmp_path):
    def write(*texts):
        paths = [tmp_path / f"log{k}.txt" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return paths

    return write


def assert_the_record(found):
    assert_allclose(found.times - found.times[0], [0, 600, 1200, 1800])
    assert_array_equal(found.values.T, [A, B])


@pytest.mark.parametrize("maker", FILES)
def test_real_layouts(save, maker):
    text, names, hours, options = FILES[maker]
    found = da.read_observations(save(text), unit="s", **options)
    assert_the_record(found)
    assert found.names == names
    if found.origin is not None:
        assert found.origin.tz_localize(None) == STAMPS[0]
        assert found.origin.utcoffset() == (None if hours is None else pd.Timedelta(hours=hours))


@pytest.mark.parametrize(
    ("text", "argument", "choice"),
    [
        ("# name 0 = scan\n# name 1 = timeK\n" + rows("{n} {unix} {a} {b}"), "time", 1),
        (rows("{n},{s},{a},{b}"), "time", 1),
        ("No.,secs,p,q\n" + rows("{n},{s},{a},{b}"), "time", 1),
        ("date,clk,p,q\n" + rows("{t:%Y-%m-%d,%-H%M},{a},{b}"), "time", 0),
        ("Year,DOY,LST,p,q\n" + rows("{t:%Y,%j,%-H%M},{a},{b}"), "time", 0),
        (FILES["NOAA reference network"][0], "time", 0),
        ("Site,Upper field\n" + rows("{s},{a},{b}"), "skip", 0),
        ("# Upper field east\n# checked by us in spring\n" + rows("{s} {a} {b}"), "skip", 0),
    ],
)
@pytest.mark.parametrize("duplicates", ["error", "mean"])
def test_following_the_advice_gives_the_record(save, text, argument, choice, duplicates):
    options = {"unit": "s", "duplicates": duplicates}
    with pytest.raises(ValueError, match=f"{argument}=") as refusal:
        da.read_observations(save(text), **options)
    advice = re.findall(rf"\b{argument}=(\[.*?\]|'.*?'|\d+)", str(refusal.value))[choice]
    options[argument] = ast.literal_eval(advice)
    assert_the_record(da.read_observations(save(text), **options))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("p,q\n" + rows("{a},{b}"), {}, "not in order.*time="),
        ("Month,Day,Hour,a\n1,1,23,1.5\n1,2,0,2.5\n", {}, "'Day' may be a part"),
        ("date,h,a\n2024-01-01,12,1\n2024-01-02,13,2\n", {}, "the time or a reading"),
        ("Year,Month,Day,Hour,mm,a\n2024,1,1,5,0,1\n2024,1,1,6,7,2\n", {}, "the time or a reading"),
        ("Year,DOY,MST,a\n2024,75,0,1\n2024,75,1,2\n", {}, "time_format="),
        (rows("{t:%Y %m %d %H %M} {a}"), {"duplicates": "mean"}, "looks like a year"),
        ("20240314 0800 1.5\n20240315 0900 1.6\n", {}, r"time=\[0, 1\]"),
        ("t,id,a\n0,1,5\n1,2,6\n2,1,7\n3,2,8\n", {}, "sensor='id'"),
        ("t,a,b\n0,<0.5,1\n1,<0.5,2\n", {}, "line 2.*'<0.5'"),
        ("2023-05-1x,1.5,2.5\n2023-05-18,2,3\n", {}, "line 1.*not a date"),
        (FILES["Star-Oddi"][0], {"columns": "Depth"}, "no row of names.*header="),
        ("t,a\n0,1\n", {"header": 0}, "counted from 1"),
    ],
)
def test_refusals(save, text, options, message):
    with pytest.raises(ValueError, match=message):
        da.read_observations(save(text), **options)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("t,NO,N,count,Cd\n0,5,7,0,3\n1,9,2,0,8\n2,4,3,0,1\n", ("NO", "N", "count", "Cd")),
        ("date,mm,min,LST\n2024-01-01,0,1,300\n2024-01-02,0,3,301\n", ("mm", "min", "LST")),
        ("date,Tz,runtime\n2024-01-01,1.5,3\n2024-01-02,2.5,11\n", ("Tz", "runtime")),
        ("time_s,time_min,a\n0,0,1\n60,1,3\n120,2,9\n", ("a",)),
        ("t,dT,mm,altimeter\n0,10,20,30\n1,11,21,31\n2,12,22,32\n", ("dT", "mm", "altimeter")),
        ("# time 10 air\n[s] degC ppm\n0 1 2\n1 3 5\n", ("10", "air")),
        ("# Time step 0.1\n0 1 2\n1 3 5\n", ("1", "2")),
        ("No,date,a\n7,2024-01-01,1\n", ("a",)),
        ("t,y,m\n0,7,3\n1,8,5\n", ("y", "m")),
        ("2021 7 1.5\n2022 3 2.5\n2023 8 0.5\n", ("1", "2")),
        ("x,a,Lead time\n0,1,5.5\n1,2,3.5\n2,3,4.5\n", ("a", "Lead time")),
        ("date,Tx,Tz\n2024-01-01,1,-7\n2024-01-02,2,-3\n2024-01-03,2,-8\n", ("Tx", "Tz")),
        ("time,date,Rec.,a\n0,2024-01-01,7,1.5\n1,2024-01-02,8,2.5\n", ("a",)),
    ],
)
def test_what_counts_as_a_sensor(save, text, names):
    assert da.read_observations(save(text)).names == names


JULY = "time,a\n2024-07-15 12:00,1\n2024-07-15 13:00,2\n"


@pytest.mark.parametrize("zone", ["Etc/GMT+6", "Indian/Maldives", "EST5EDT", "Japan", "EST"])
def test_zones_are_those_of_zoneinfo(save, zone):
    noon = datetime.datetime(2024, 7, 15, 12, tzinfo=zoneinfo.ZoneInfo(zone))
    column = JULY.replace("a\n", "a,TimeZoneName\n").replace("1\n", f"1,{zone}\n")
    for text in (f"# Time zone: {zone}\n{JULY}", column.replace("2\n", f"2,{zone}\n")):
        assert da.read_observations(save(text)).origin == noon
    assert da.read_observations(save(JULY), timezone=zone).origin == noon


@pytest.mark.parametrize(
    ("stated", "hours"),
    [
        ("EST/EDT", -4),
        ("CET/CEST", 2),
        ("CET (no daylight saving)", 1),
        ("-18000", -5),
        ("-0900", -9),
        ("Europe/Oslo\n# All times are UTC", 0),
        ("Eastern Time", None),
    ],
)
def test_a_stated_zone_needs_no_argument(save, stated, hours):
    origin = da.read_observations(save(f"# Time zone: {stated}\n{JULY}")).origin
    assert origin.hour == 12
    assert origin.utcoffset() == (None if hours is None else pd.Timedelta(hours=hours))


@pytest.mark.parametrize(
    ("stated", "given", "hours"),
    [("CET", "CET", 23), ("CET", "+01:00", 24), ("Mitteleuropa", "Europe/Berlin", 23)],
)
def test_an_unsettled_zone_is_warned_of_where_it_matters(save, stated, given, hours):
    path = save(f"# Time zone: {stated}\nt,a\n2024-03-30 12:00,1\n2024-03-31 12:00,2\n")
    with pytest.warns(UserWarning, match=f"{stated}.* timezone="):
        assert da.read_observations(path, unit="h").times[1] == 24
    assert da.read_observations(path, unit="h", timezone=given).times[1] == hours


@pytest.mark.parametrize(
    ("text", "names", "options", "settled"),
    [
        ("step,load,a\n0,0,4\n1,5,2\n2,10,3\n", ("load", "a"), {"time": "step"}, ("load", "a")),
        ("date,h,a\n2024-01-01,0,1\n2024-01-02,0,2\n", ("a",), {"time": "date"}, ("h", "a")),
        ("# time,value\ntau,RH\n0,7\n1,5\n", ("value",), {"header": 2}, ("RH",)),
    ],
)
def test_a_likely_reading_comes_with_the_argument_that_settles_it(
    save, text, names, options, settled
):
    ((argument, choice),) = options.items()
    with pytest.warns(UserWarning, match=f"{argument}={choice!r}"):
        assert da.read_observations(save(text)).names == names
    assert da.read_observations(save(text), **options).names == settled


def test_a_logger_may_ignore_the_summer_time_of_the_zone_that_it_states(save):
    path = save("Time zone: Europe/Berlin\nt,a\n2024-03-31 01:00,1\n2024-03-31 02:00,2\n")
    with pytest.raises(ValueError, match="timezone='\\+01:00'"):
        da.read_observations(path)
    assert da.read_observations(path, timezone="+01:00", unit="h").times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("header", "lines", "options"),
    [
        ("d,a", ["01/02/2024,1", "13/02/2024,2"], {}),
        ("t\ta", ["0\t1,234", "1\t1,5"], {}),
        ("k,d,a", ["1,2024-01-01,4", "2,2024-01-02,2", "3,2024-01-03,5"], {}),
        ("d,a", [f"2024-10-27 0{h}:30,{h}" for h in (1, 2, 2, 3)], {"timezone": "Europe/Oslo"}),
        ("d,s,v", ["2024-01-01,A,1", "2024-01-02,B,2"], {"sensor": "s", "columns": ["B", "A"]}),
        ("d,a,b", ["2024-01-01,ERR,1", "2024-01-02,2,3"], {"missing": "ERR"}),
        ("t,hPa", ["0,990", "1,999", "2,1010"], {}),
    ],
)
def test_a_file_for_each_row_reads_as_one_file(save, header, lines, options):
    one = da.read_observations(save("\n".join([header, *lines, ""])), **options)
    many = da.read_observations(save(*(f"{header}\n{line}\n" for line in lines)), **options)
    assert (many.names, many.origin, len(many)) == (one.names, one.origin, len(lines))
    assert_array_equal(many.times, one.times)
    assert_array_equal(many.values, one.values)


@pytest.mark.parametrize(
    ("files", "options"),
    [
        (["d,A\n01/02/2024,1\n", "d,A,B\n13/02/2024,2,3\n"], {}),
        (["d,A\n2024-02-01,1\n", "d;b (K);a\n13.02.2024;3;2\n"], {}),
        (["d,A\n2024-02-01,1\n", "d,B,A\n02/13/2024,3,2\n"], {}),
        (["d,s,v\n2024-02-01,A,1\n", "s,d,v\nA,2024-02-13,2\nB,2024-02-13,3\n"], {"sensor": "s"}),
    ],
)
def test_a_sensor_may_join_later(save, files, options):
    for columns, values in [(["B", "A"], [[NAN, 1], [3, 2]]), (["A"], [[1], [2]])]:
        found = da.read_observations(save(*files), columns=columns, **options)
        assert found.names == tuple(columns) and found.times.tolist() == [0, 12]
        assert_array_equal(found.values, values)
    found = da.read_observations(save(*files), columns="B", **options)
    assert (found.times[-1], found.values[-1, 0]) == (12, 3)
    with pytest.raises(ValueError, match=r"no (column|sensor) 'C'"):
        da.read_observations(save(*files), columns=["A", "C"], **options)


@pytest.mark.parametrize("cell", ["<0.5", "1.O7", "ERR"])
@pytest.mark.parametrize("first", ["d,a,b", "d,b,a"])
def test_a_bad_cell_in_one_of_several_files(save, cell, first):
    with pytest.raises(ValueError, match=rf"log1.txt, line 2, column 2.*{cell}"):
        da.read_observations(save(f"{first}\n2024-01-01,1,2\n", f"d,a,b\n2024-01-02,{cell},2\n"))


def test_files_with_and_without_a_zone(save):
    paths = save("d,a\n2024-01-01 00:00Z,1\n", "d,a\n2024-01-01 03:00,2\n")
    with pytest.raises(ValueError, match="timezone="):
        da.read_observations(paths)
    assert da.read_observations(paths, timezone="+01:00", unit="h").times.tolist() == [0, 2]


def series(values, **attributes):
    return xr.DataArray(values, {"time": np.arange(len(values))}, name="T", attrs=attributes)


@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (
            np.uint8([10, 200, 253]).view("i1"),
            {"_Unsigned": "true", "valid_range": np.int8([0, -6]), "scale_factor": 0.5},
            [5, 100, NAN],
        ),
        (
            np.int16([-20000, -19000, 30000]),
            {"scale_factor": 0.01, "add_offset": 477.0, "valid_range": [185.0, 331.0]},
            [277, 287, NAN],
        ),
        (
            np.int16([100, 200, 31000]),
            {"scale_factor": 0.01, "add_offset": -50.0, "valid_range": [0.0, 30000.0]},
            [-49, -48, NAN],
        ),
        (
            np.int16([1000, 2000, 9000]),
            {"scale_factor": 0.01, "valid_range": np.int32([-50, 50])},
            [10, 20, NAN],
        ),
        (np.float32([0.1, 0, 0.2]), {"valid_max": 0.1}, [0.1, 0, NAN]),
        (np.float32([1, 98, 101]), {"valid_min": "0", "valid_max": "100"}, [1, 98, NAN]),
    ],
)
def test_valid_ranges(tmp_path, stored, attributes, values):
    series(stored, **attributes).to_netcdf(path := tmp_path / "data.nc", engine="h5netcdf")
    for source in (path, xr.load_dataset(path), xr.load_dataset(path, mask_and_scale=False)):
        assert_allclose(da.read_observations(source).values[:, 0], values, rtol=1e-6)


def test_a_range_from_before_a_conversion():
    def read(data):
        return da.read_observations(data).values[:, 0]

    celsius = np.array([-5.5, 12, 18, 25])
    data = series(celsius, valid_range=[-40.0, 60.0])
    with xr.set_options(keep_attrs=True):
        assert_allclose(read(data + 273.15), celsius + 273.15)
        with pytest.warns(UserWarning, match="2 of 4 values outside"):
            assert_allclose(read(1.8 * data + 32), 1.8 * celsius + 32)
    assert_allclose(read(series(celsius, valid_range=np.int16([0, 30000]))), celsius)
    assert_allclose(read(data.copy(data=[5, 500, 3, 4.0])), [5, NAN, 3, 4])


def test_another_calendar_gets_no_leap_day(tmp_path):
    attributes = {"units": "days since 2000-01-01", "calendar": "noleap"}
    data = xr.Dataset({"T": ("time", [1.0, 2])}, {"time": ("time", [58, 59], attributes)})
    data.to_netcdf(path := tmp_path / "data.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="time_format='number'"):
        da.read_observations(path)
    assert da.read_observations(path, time_format="number").times.tolist() == [58, 59]


def test_every_stacked_pixel_is_a_sensor():
    frames = np.arange(2.0 * 100 * 200).reshape(2, 100, 200) / 7e3
    frames[:, 0, 0] = NAN
    data = xr.DataArray(frames, {"time": [0.0, 1], "y": range(100), "x": range(200)})
    found = da.read_observations(data.stack(pixel=("y", "x")))
    assert_array_equal(found.values, frames.reshape(2, -1))


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("name,x\n1,0\n2,1\nB,2\n", {}, ("1", "2", "B")),
        ("name,x\nLevel,0\n1,1\n2,2\n", {}, ("Level", "1", "2")),
        (",well,x\n0,A,0\n1,B,1\n2,C,2\n", {}, ("A", "B", "C")),
        ("# Wells\nA 0\nB 1\nC 2\n", {"header": ["name", "x"]}, ("A", "B", "C")),
    ],
)
def test_no_sensor_of_a_table_is_lost_or_misnamed(save, text, options, names):
    found = da.read_sensors(*save(text), **options)
    assert found.names == names and found.points.ravel().tolist() == [0, 1, 2]


def test_forcing_on_an_uncertain_clock_warns(save):
    local, numbered, utc = save(JULY, "t,a\n0,1\n0.01,2\n", JULY.replace(":00,", ":00Z,"))
    with pytest.warns(UserWarning, match="observations have no zone"):
        da.read_forcing(utc, "a", like=da.read_observations(local))
    with pytest.warns(UserWarning, match="its own first row"):
        da.read_forcing(local, "a", like=da.read_observations(numbered))


def test_forcing_reports_unix_times_whole(save):
    forcing = da.read_forcing(save("t,a\n1700000000,1\n1700000060,2\n"), "a")
    with pytest.raises(ValueError, match="1700000000 to 1700000060, but is needed at 1700000061"):
        forcing(1700000061.0)
