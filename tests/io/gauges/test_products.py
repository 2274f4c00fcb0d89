"""Providers' formats, on synthetic files written to their descriptions."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdl import TpdlError
from tpdl.io.gauges import list_variables, open_gauges, read_stations
from tpdl.io.source import Source

NAN = np.nan
ID = "CHM00055591"
# Value, then the measurement, quality and source flags.
GHCN_DAYS = [(125, "  s"), (0, "T s"), (0, "P s"), (9000, " Xs"), (-9999, "   "), (30, "  S")]
GHCN_RAIN = [12.5, 0, NAN, NAN, NAN, 3]


def assert_values(array, expected):
    assert_allclose(array.values.ravel()[: len(expected)], expected, rtol=1e-6, atol=1e-5)


def dly(element, days):
    days = days + [(-9999, "   ")] * (31 - len(days))
    return f"{ID}202002{element}" + "".join(f"{value:5d}{flags}" for value, flags in days) + "\n"


def ghcn_long():
    return "".join(
        f"{ID},2020020{day},PRCP,{value},{','.join(flags).replace(' ', '')},\n"
        f"{ID},2020020{day},TMAX,-15,,,s,0700\n"
        for day, (value, flags) in enumerate(GHCN_DAYS, 1)
    )


def ghcn_wide(spell):
    header = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,PRCP,PRCP_ATTRIBUTES\n"
    return header + "".join(
        f'"{ID}","2020-02-0{day}","29.667","91.133","3650.0","LHASA, CH",'
        f'"{"" if value == -9999 else spell(value)}","{",".join(flags).replace(" ", "")}"\n'
        for day, (value, flags) in enumerate(GHCN_DAYS, 1)
    )


@pytest.mark.parametrize(
    "text",
    [
        dly("TMAX", [(-15, "  s")]) + dly("PRCP", GHCN_DAYS),
        dly("PRCP", GHCN_DAYS).rstrip() + "\r\n",
        ghcn_long(),
        "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + ghcn_long(),
        ghcn_wide("{:5d}".format),
    ],
    ids=["dly", "dly trimmed", "long", "long with header", "wide"],
)
def test_ghcn(write, caplog, text):
    path = write(text)
    rain = open_gauges(path, "PRCP")
    assert_values(rain, GHCN_RAIN)
    assert (rain.product, rain.station.item(), int(rain.trace.sum())) == ("ghcn", ID, 1)
    assert "kept 1 value flagged 'synoptic'" in caplog.text
    chosen = open_gauges(path, "prcp", keep_flags=["failed", "presumed"], drop_flags="synoptic")
    assert_values(chosen, [12.5, 0, 0, 900, NAN, NAN])
    with pytest.raises(TpdlError, match=r"holds PRCP in 0\.1 mm"):
        open_gauges(path, "PRCP", units="inch")
    assert_values(open_gauges(path, "precip", product="GHCN-Daily", units="mm/day"), GHCN_RAIN)
    assert "as this format defines" in caplog.text


def test_tenths_that_were_converted_by_hand_are_not_converted_again(write):
    path = write("STAID,SOUID,DATE,RR,Q_RR\n1,3,20200101,2.5,0\n1,3,20200102,4,0\n")
    with pytest.raises(TpdlError, match="converted by hand"):
        open_gauges(path, "RR", units="mm")
    assert_values(open_gauges(path, "RR", units="mm", product="table"), [2.5, 4])


def test_ghcn_elements(write):
    path = write(dly("TMAX", [(-15, "  s")]) + dly("SNOW", [(20, "  s")]) + dly("MDPR", []))
    assert open_gauges(path, "TMAX").sizes["time"] == 29
    assert_values(open_gauges(path, quantity="tmax"), [-1.5])
    snow = open_gauges(path, "SNOW")
    assert (snow[0].item(), snow.units) == (20, "mm")
    assert list_variables(Source(path=write(ghcn_long(), "2020.csv"))) == ["PRCP", "TMAX"]
    with pytest.raises(TpdlError, match="several days"):
        open_gauges(path, "MDPR")
    with pytest.raises(TpdlError, match="no values of 'prcp'"):
        open_gauges(write(dly("SNOW", [(20, "  s")]), "snow.dly"), quantity="prcp")
    with pytest.raises(TpdlError, match="no values of 'PRCP'"):
        open_gauges(path, "PRCP")
    with pytest.raises(TpdlError, match="truncated"):
        open_gauges(write(dly("PRCP", GHCN_DAYS)[:100]), "PRCP")


@pytest.mark.parametrize("product", [None, "ghcn"])
def test_an_order_from_climate_data_online_needs_units(write, product):
    path = write(ghcn_wide(lambda value: value / 10))
    with pytest.raises(TpdlError, match="`units:`"):
        open_gauges(path, "PRCP", product=product)
    assert_values(open_gauges(path, "PRCP", units="mm", product=product), GHCN_RAIN)


def test_ghcn_station_list(write):
    text = (
        f"{ID}  29.6670   91.1330 3650.0    LHASA\nUSC00000001 -14.3000 -170.7000 -999.9 AS A B\n"
    )
    listed = read_stations(Source(path=write(text, "ghcnd-stations.txt")))
    assert_allclose(
        listed[["lat", "lon", "elevation"]], [[29.667, 91.133, 3650], [-14.3, -170.7, NAN]]
    )
    assert list(listed["name"]) == ["LHASA", "A B"]
    with pytest.raises(TpdlError, match="truncated"):
        read_stations(Source(path=write(text[:-22])))


# Rain and its flag, station pressure and its count, and the maximum temperature.
GSOD_DAYS = [
    ("1.00", "G", "006.8", 24, "50.0"),
    ("0.00", "I", "651.2", 8, "9999.9"),
    ("99.99", " ", "999.9", 0, "32.0"),
    ("0.50", "A", "999.9", 4, "32.0"),
    ("0.00", "D", "999.9", 0, "32.0"),
]


def test_gsod(write, tmp_path):
    new = "STATION,DATE,STP,STP_ATTRIBUTES,MAX,PRCP,PRCP_ATTRIBUTES,FRSHTT\n"
    old = "STN--- WBAN   YEARMODA    TEMP       DEWP      SLP        STP       VISIB\n"
    for day, (rain, flag, pressure, count, high) in enumerate(GSOD_DAYS, 1):
        new += f"1001099999,2020-01-0{day},{pressure},{count},{high},{rain},{flag},0\n"
        old += f"010010 99999  2020010{day}  30.0 24  20.0 24  9999.9  0  {pressure} {count}"
        old += f"  9.9 4  5.0 24  9.9  999.9  {high}*  20.0*  {rain}{flag} 999.9  000000\n"
    (tmp_path / "a.op.gz").write_bytes(gzip.compress(old.encode()))
    for path in (write(new), tmp_path / "a.op.gz"):
        rain = open_gauges(path, "PRCP")
        assert_values(rain, [25.4, NAN, NAN, NAN, 0])
        assert rain.station.item() == "01001099999"
        assert_values(open_gauges(path, "PRCP", keep_flags="A"), [25.4, NAN, NAN, 12.7, 0])
        assert_values(open_gauges(path, "STP"), [1006.8, 651.2, NAN, 999.9, NAN])
        assert_values(open_gauges(path, "MAX"), [10, NAN, 0])


CMA_DAYS = [(125, 0), (32700, 0), (32766, 8), (30012, 0), (31105, 9), (32001, 0), (50, 1), (50, 2)]
CMA_RAIN = [12.5, 0, NAN, 1.2, 10.5, 0.1, NAN, NAN]


def test_cma(write, tmp_path, caplog):
    rows = "".join(
        f"55591 2940  9108  36489 2018  1 {day:2d}      7 32700 {value:6d} 0 0 {code}\n"
        for day, (value, code) in enumerate(CMA_DAYS, 1)
    )
    name = "cma/SURF_CLI_CHN_MUL_DAY-{}-201801.TXT"
    write(rows, name.format("PRE-13011"))
    write(
        "55591 2945 9108 136500 2018 2 1 0 0 0 0 0 0\n",
        name.format("PRE-13011").replace("01.", "02."),
    )
    write("51573 4256 8912 99513 2018 1 1 -15 52 -99 0 0 0\n", name.format("TEM-12001"))
    rain = open_gauges(tmp_path / "cma/*.TXT", "PRE")
    assert_values(rain, CMA_RAIN)
    assert list(np.flatnonzero(rain.trace)) == [1]
    assert_allclose([rain.lat[0], rain.lon[0], rain.elevation[0]], [29.75, 91 + 8 / 60, 3650])
    assert "stations that moved: 55591" in caplog.text
    assert_values(open_gauges(tmp_path / "cma", quantity="prcp"), CMA_RAIN)
    assert_values(open_gauges(tmp_path / "cma", "PRE_20_08"), [0.7])
    cold = open_gauges(tmp_path / "cma", "tmin")
    assert_allclose([cold.item(), cold.elevation.item()], [-9.9, -48.7], rtol=1e-6)
    assert list(read_stations(Source(path=tmp_path / "cma")).index) == ["51573", "55591"]
    with pytest.raises(TpdlError, match="which element"):
        open_gauges(write(rows, "renamed.txt"), "prcp")
    assert_values(open_gauges(tmp_path / "renamed.txt", "PRE"), CMA_RAIN)
    assert_values(open_gauges(tmp_path / "renamed.txt", "prcp", product="cma"), CMA_RAIN)
    with pytest.raises(TpdlError, match="truncated"):
        open_gauges(write(rows[:-9], name.format("PRE-13011")), "PRE")


def test_cma_codes_in_a_table(read):
    text = "date,55591\n" + "".join(f"2018-01-0{i},{v}\n" for i, (v, _) in enumerate(CMA_DAYS, 1))
    assert_values(read(text, product="cma", units="0.1 mm"), CMA_RAIN[:6])
    with pytest.raises(TpdlError, match="tenths"):
        read(text, product="cma")


def test_dhm(write, tmp_path, caplog):
    write("  1   3.5\n  2     T\n  3   DNA\n  4   0.0\n", "dhm/AS142120.14")
    write("365  9.0\n366  DNA\n", "dhm/AS010119.99")
    write(
        "2014   Temperature for X\n   Tmax  Tmin\n  1  33.0  DNA\n  2  30.5  4.0\n",
        "dhm/TA142120.14",
    )
    rain = open_gauges(tmp_path / "dhm", "prcp")
    assert rain.sel(station="0101", time="1999-12-31") == 9
    assert_values(rain.sel(station="1421", time="2014"), [3.5, 0, NAN, 0])
    assert rain.trace.sel(station="1421", time="2014-01-02")
    assert "shift_days: -1" in caplog.text
    assert "may be truncated" in caplog.text
    assert_values(open_gauges(tmp_path / "dhm", "Tmin"), [NAN, 4])
    with pytest.raises(TpdlError, match="day 366"):
        open_gauges(write("366 1.0\n", "AS142120.14"))


def test_ecad_download(write, tmp_path):
    rows = [(103, 0), (50, 1), (-9999, 9), (0, 0)]
    text = "ECA&D, file created on: 21-12-2020\n\n15-22 DATE : Date YYYYMMDD\n\n"
    text += " SOUID,    DATE,   RR, Q_RR\n"
    text += "".join(f"132730,1961010{i},{v:5d},{q:5d}\n" for i, (v, q) in enumerate(rows, 1))
    write(text, "eca/RR_STAID000042.txt")
    write("Sources, in prose\n", "eca/sources.txt")
    sites = "Stations\n\nSTAID,STANAME  ,CN,      LAT,       LON,HGHT\n\n"
    write(sites + "   42,VALENTIA ,IE,+51:56:15,-000:13:30,   9\n", "eca/stations.txt")
    rain = open_gauges(tmp_path / "eca", "RR", product="ecad")
    assert_values(rain, [10.3, NAN, NAN, 0])
    assert (rain.station.item(), rain.lat.item(), rain.lon.item()) == ("42", 51.9375, -0.225)
    assert_values(open_gauges(tmp_path / "eca", keep_flags="suspect"), [10.3, 5, NAN, 0])


def test_value_takes_units_and_missing_code_from_its_description(write):
    write("variable_id, name, unit, missing_code\rtmean, Mean, K, 0\r", "value/variables.txt")
    path = write("YYYYMMDD, 000234, 000012\n19790101, 274.15, 0\n", "value/tmean.txt")
    temperature = open_gauges(path)
    assert list(temperature.station.values) == ["000012", "000234"]
    assert_values(temperature, [NAN, 1])
