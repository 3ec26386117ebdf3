"""Files as people save them give the same readings as clean ones, or a message that helps."""

import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_enkf.io.observations import read_observations
from dolfinx_enkf.io.readers import sources, table, workbook
from dolfinx_enkf.io.sensors import read_sensors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "time,a,b\n2024-01-12 00:00,1.5,2\n2024-01-13 12:00,,-4.25\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"], index_col="time")
BLOCK = xr.DataArray(FRAME.to_numpy().T, {"site": ["a", "b"], "time": FRAME.index}, name="T")


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def assert_clean(observations):
    assert observations.names == ("a", "b")
    assert_array_equal(observations.times, [0, 1.5])
    assert_array_equal(observations.values, [[1.5, 2], [np.nan, -4.25]])
    assert (observations.origin, observations.unit) == (pd.Timestamp("2024-01-12"), "days")


def dated(first, second):
    return f"time,a,b\n{first},1.5,2\n{second},,-4.25\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Température\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace(",", d) for d in ("\t", "|", " , ")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n,,\r\n"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",,", ",NA,").replace("-4", "−4"),
        'Soil log, site 4\nExported,2024-02-01,\n# 5" probe\n\n' + CLEAN + "End of data\n",
        "# " + CLEAN,
        "a,b,time\n1.5,2,2024-01-12\n,-4.25,2024-01-13 12:00\n",
        CLEAN + CLEAN,
        CLEAN.replace("b\n", "b\n-,°C,[K]\n"),
        "TOA5,site,CR1000\n" + CLEAN.replace("b\n", "b\nTS,degC,degC\n,Avg,Avg\n"),
        ",time,a,b\n0,2024-01-13 12:00,,-4.25\n1,2024-01-12,1.5,2\n",
        "date time  a b\n20240112 00:00  1.5 2\n20240113 12:00  NaN -4.25\n",
        dated("1/12/24 12:00 AM", "1/13/24 12:00 PM"),
        dated("11.01.2024 24:00", "13.01.2024 12:00:00.000"),
        dated("12-Jan-24", '"Saturday, January 13th, 2024 12:00"'),
        dated("202401120000", "202401131200"),
    ],
)
def test_untidy_text(save, content):
    assert_clean(read_observations(save(content)))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("id, Time ,B (K),A\nx,2024-01-12,2,1.5\nx,2024-01-13 12:00,-4.25,\n",
         {"time": "time", "columns": ["a", "b"]}),
        ("t,id,v\n2024-01-13 12:00,b,-4.25\n2024-01-12,a,1.5\n2024-01-12,B,2\n", {"sensor": "id"}),
        ("d,h,a,b\n20240112,0,1.5,2\n20240113,1200,,-4.25\n", {"time": ["d", "h"]}),
        ("y,m,d,h,a,b\n2024,1,12,0,1.5,2\n2024,1,13,12,,-4.25\n", {"time": list("ymdh")}),
        (CLEAN.replace(",,", ",-9999.0,"), {"missing": -9999}),
        (CLEAN.replace(",,", ",ERR,") + "Total,1,2\n", {"missing": "err", "skip": [4]}),
        ("2023-01-01,9,9\n2023-01-02,9,9\n" + CLEAN, {"skip": np.int64(2)}),
        (CLEAN + "2024-01-12,7,2\n", {"duplicates": "first"}),
        (dated(45303, 45304.5), {"time_format": "excel"}),
        (dated("2024/012 00", "2024/013 12"), {"time_format": "%Y/%j %H"}),
    ],
)  # fmt: skip
def test_options(save, content, options):
    assert_clean(read_observations(save(content), **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("01/02/2024", "01/03/2024"), "line 2.*dayfirst=True"),
        (dated("13/02/2024", "02/14/2024"), "contradicts"),
        (dated("24-01-12", "24-01-13"), "begin with the year"),
        (dated("2024-01-12", "2024-02-30"), "line 3, column 1.*not a date"),
        (dated("oops", "2024-01-13"), "line 2, column 1"),
        (dated("2024-01-12", ""), "line 3.*needs a time"),
        (dated("2024-01-12 00:00Z", "2024-01-13"), "timezone="),
        ("# note\n\n" + CLEAN.replace("-4.25", "4x"), r"line 5, column 3 \('b'\): '4x'"),
        (CLEAN + "2024-01-12,7,2\n", "line 4.*line 2.*duplicates="),
        ('t,a\n0,"1,234"\n', "decimal="),
        ("t,a\n0,1\n1,inf\n", "line 3.*finite"),
        ("t,a\n0,1\n1,2,5\n2,3\n", "line 3: 3 cells"),
        ('t,a,b\n0,1,"x\n1,2,3\n', "line 2.*quote"),
        ("", "no rows"),
        (pickle.dumps([1]), "pickle"),
        (b"PK\x03\x04 cut short", "xlsx"),
        (b"\x89HDF\r\n\x1a\n cut short", "netCDF"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_observations(save(content))


def test_numeric_times_are_kept_and_iteration_repeats(save):
    observations = read_observations(save("time,5,10\n2.5,1,2\n0.5,3,4\n"), columns=[10])
    assert (len(observations), observations.origin, observations.unit) == (2, None, None)
    for _ in range(2):
        assert [(t, *v) for t, v in observations] == [(0.5, 4), (2.5, 2)]
    assert_array_equal(observations[1:].times, [2.5])


def test_undeclared_fill_value_warns(save):
    with pytest.warns(UserWarning, match=r"missing=\[-9999\]"):
        read_observations(save(CLEAN.replace(",,", ",-9999,")))
    assert read_observations(save("t,hPa\n0,990\n1,999\n2,1010\n")).values[1, 0] == 999


def test_spreadsheet_day_numbers_warn(save):
    with pytest.warns(UserWarning, match="time_format='excel'"):
        assert_array_equal(read_observations(save(dated(45303, 45304.5))).times, [45303, 45304.5])


def test_daylight_saving(save):
    def hours(*stamps, **options):
        path = save("t,a\n" + "".join(f"2024-{s},{k}\n" for k, s in enumerate(stamps)))
        return read_observations(path, unit="h", **options).times

    oslo = {"timezone": "Europe/Oslo"}
    assert_allclose(hours("03-31 01:00", "03-31 03:00"), [0, 2])
    assert_allclose(hours("03-31 01:00", "03-31 03:00", origin="2024-03-31", **oslo), [1, 2])
    assert_allclose(hours("03-31T01:00+01:00", "03-31T03:00+02:00"), [0, 1])
    assert_allclose(hours(*(f"10-27 0{h}:00" for h in (1, 2, 2, 3)), **oslo), [0, 1, 2, 3])
    with pytest.raises(ValueError, match="does not exist"):
        hours("03-31 02:30", **oslo)
    with pytest.raises(ValueError, match="came twice"):
        hours("10-27 02:30", **oslo)


@pytest.mark.parametrize(
    "data", [FRAME, FRAME.reset_index(), FRAME.astype("Float64"), FRAME.to_xarray(), BLOCK]
)
def test_objects(data):
    assert_clean(read_observations(data))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf(tmp_path, engine):
    data = xr.Dataset({"T": BLOCK, "quality": BLOCK * 0}, {"x": ("site", [0.1, 0.2])})
    path = tmp_path / "data.nc"
    data.to_netcdf(path, engine=engine, encoding={"T": {"_FillValue": -9999.0}})
    sensors = read_sensors(path)
    assert_array_equal(sensors.points, [[0.1], [0.2]])
    assert_clean(read_observations(path, value="T", columns=sensors))
    with pytest.raises(ValueError, match="value="):
        read_observations(path)


def test_xlsx(tmp_path):
    path = tmp_path / "data.xlsx"
    FRAME.to_excel(path, startrow=2, startcol=1)
    assert_clean(read_observations(path))
    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book.active)["C4"] = "=1+1"
    book.save(path)
    assert_clean(read_observations(path, sheet=0))
    with pytest.raises(ValueError, match="sheet="):
        read_observations(path)
    with pytest.raises(ValueError, match="C4: a formula"):
        read_observations(path, sheet=1)


def test_size_limits(save, tmp_path, monkeypatch):
    for module in (sources, workbook):
        monkeypatch.setattr(module, "MAX_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**21))
    with pytest.raises(ValueError, match="unpacks to more"):
        read_observations(tmp_path / "bomb.xlsx")
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read_observations(save("0,1\n" * 2**19))
    monkeypatch.setattr(table, "MAX_CELLS", 3)
    for source in (save(CLEAN), FRAME, BLOCK):
        with pytest.raises(ValueError, match="limit of 3 cells"):
            read_observations(source)


def test_sensors_order_the_columns(save):
    sensors = read_sensors(save("Y (m);Name;X (m);Sigma\n1,5;B;0;0,1\n2;A;0,5;0,2\n"))
    assert sensors.names == ("B", "A")
    assert_array_equal(sensors.points, [[0, 1.5], [0.5, 2]])
    assert_array_equal(sensors.std, [0.1, 0.2])
    assert_array_equal(read_observations(FRAME, columns=sensors).values[0], [2, 1.5])
    assert read_sensors(save("probe,depth\na,0.05\n")).std is None


@pytest.mark.parametrize(
    ("row", "message"), [("A,1,1", "earlier sensor"), ("b,,1", "blank"), ("b,1,0", "positive")]
)
def test_bad_sensors(save, row, message):
    with pytest.raises(ValueError, match=f"line 3.*{message}"):
        read_sensors(save(f"name,x,std\na,0,1\n{row}\nc,2,1\n"))


READING = st.floats(-90, 90) | st.just(np.nan)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    rows=st.dictionaries(st.integers(0, 10**8), st.tuples(READING, READING), min_size=1),
    marks=st.sampled_from([",.", ";,", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H%M%S"]),
)
def test_round_trip(tmp_path_factory, rows, marks, encoding, spelling):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    index = pd.to_datetime(list(rows), unit="s").rename("time")
    pd.DataFrame(list(rows.values()), index, ["a", "b"]).to_csv(
        path, sep=marks[0], decimal=marks[1], encoding=encoding, date_format=spelling
    )
    observations = read_observations(path, unit="s", origin="1970-01-01", dayfirst=True)
    assert_array_equal(observations.times, sorted(rows))
    assert_array_equal(observations.values, [rows[time] for time in sorted(rows)])
