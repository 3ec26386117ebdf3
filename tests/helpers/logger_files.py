"""One record of four rows, written in the layouts of real loggers and services."""

import pandas as pd

STAMPS = pd.date_range("2024-03-14 09:50", periods=4, freq="10min")
A, B = [1.52, 2.25, 1.75, 3.5], [20.25, 19.5, 22.75, 21.0]


def rows(pattern):
    """Write the rows: ``n`` counts them, ``t`` is the time and ``s`` the elapsed seconds."""
    return "".join(
        pattern.format(n=k + 1, t=t, s=600 * k, unix=int(t.timestamp()), a=a, b=b) + "\n"
        for k, (t, a, b) in enumerate(zip(STAMPS, A, B, strict=True))
    )


# Each file has the names of its two sensors, its offset from UTC in hours, and any options.
FILES = {
    "Campbell TOA5": (
        '"TOA5","Pond","CR1000","4711","CR1000.Std.32","CPU:pond.CR1","1234","Ten"\n'
        '"TIMESTAMP","RECORD","Lvl","T_Avg"\n"TS","RN","meters","Deg C"\n"","","Smp","Avg"\n'
        + rows('"{t}",{n}0,{a},{b}'),
        ("Lvl", "T_Avg"), None, {},
    ),
    "Campbell arrays": (
        rows("101,{t:%Y},{t:%-j},{t:%-H%M},{a},{b}"), ("4", "5"), None, {"time": [1, 2, 3]},
    ),
    "HOBO": (
        '"Plot Title: 2041"\n"#","Date Time, GMT-05:00","Pres, kPa","Temp, °C","Stopped"\n'
        + rows("{n},{t:%m/%d/%y %I:%M:%S %p},{a},{b},") + "5,03/14/24 10:20:00 AM,,,Logged\n",
        ("Pres, kPa", "Temp, °C"), -5, {},
    ),
    "Solinst": (
        "Serial_number:\n2041\nLocation:\nWell 3\nLEVEL\nUNIT: m\nOffset: 0.0 m\nTEMPERATURE\n"
        "UNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n" + rows("{t:%Y/%m/%d,%I:%M:%S %p},0,{a},{b}"),
        ("LEVEL", "TEMPERATURE"), None, {},
    ),
    "Diver": (
        "Data file for DataLogger.\n[Channel 1]\n  Identification =PRESSURE\n"
        "  Reference level =0.000 cm\n  Master level =0 m\n[Data]\n4\n"
        + rows("{t:%Y/%m/%d %H:%M:%S}.0   {a}   {b}") + "END OF DATA FILE OF DATALOGGER\n",
        ("2", "3"), None, {},
    ),
    "Diver CSV": (
        "Data file for DataLogger.\n  Instrument type =Diver\n  Location =P1\n\n"
        "Date/time;Pressure[cm];Temperature[°C]\n"
        + rows("{t:%Y/%m/%d %H:%M:%S};{a};{b}").replace(".", ",") + "END OF DATA FILE\n",
        ("Pressure[cm]", "Temperature[°C]"), None, {},
    ),
    "Star-Oddi": (
        "#0\tDate-time:\t20.03.2024 10:00:00\n"
        "##\tSeries\t0\tTemp\tRed\n##\tSeries\t1\tDepth\tBlue\n"
        + rows("{n}\t{t:%d.%m.%Y %H:%M:%S}\t{a}\t{b}"),
        ("2", "3"), None, {},
    ),
    "Sea-Bird": (
        "* Sea-Bird SBE37 Data File:\n* Temperature SN = 2041\n# name 0 = t090C: T\n*END*\n"
        + rows("{a}, {b}, {t:%d %b %Y, %H:%M:%S}"),
        ("0", "1"), None, {},
    ),
    "RBR": (
        "Model=RBRduet\nLoggingStartTime=14-Mar-2024 09:50:00.000\nChannel[1].name=Temp\n"
        "NumberOfSamples=4\n\n        Date & Time      Temp      Pres\n"
        + rows("{t:%d-%b-%Y %H:%M:%S}.000    {a}    {b}"),
        ("Temp", "Pres"), None, {},
    ),
    "USGS RDB": (
        "# Data provided for site 0164\n#    TS   parameter     Description\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\t2_00065\t2_00065_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s\n"
        + rows("USGS\t0164\t{t:%Y-%m-%d %H:%M}\tEDT\t{a}\tP\t{b}\tA"),
        ("1_00060", "2_00065"), -4, {},
    ),
    "NDBC": (
        "#YY  MM DD hh mm WVHT  WTMP\n#yr  mo dy hr mn    m  degC\n"
        + rows("{t:%Y %m %d %H %M} {a} {b}"),
        ("WVHT", "WTMP"), None, {},
    ),
    "NOAA tides": (
        "Date Time, Water Level, Sigma, Quality\n" + rows("{t:%Y-%m-%d %H:%M},{a},{b},p"),
        ("Water Level", "Sigma"), None, {},
    ),
    "NOAA reference network": (
        "WBANNO UTC_DATE UTC_TIME LST_DATE LST_TIME LATITUDE P T T_FLAG\n"
        + rows("63898 {t:%Y%m%d %H%M} {t:%Y%m%d} 0{n}30 38.89 {a} {b} {n}"),
        ("P", "T"), 0, {"time": ["UTC_DATE", "UTC_TIME"]},
    ),
    "SURFRAD": (
        "year jday month day hour min dt zen temp\n"
        + rows("{t:%Y %-j %-m %-d %-H %-M} DT {a} {b}")
        .replace("DT", "%s") % ("9.833", "10.000", "10.167", "10.333"),
        ("zen", "temp"), None, {},
    ),
    "MIDC": (
        "Year,DOY,MST,GHI,Air\n" + rows("{t:%Y,%-j,%-H%M},{a},{b}"), ("GHI", "Air"), -7, {},
    ),
    "MIDC dates": (
        "DATE (MM/DD/YYYY),PST,GHI,Air\n" + rows("{t:%m/%d/%Y,%H:%M},{a},{b}"),
        ("GHI", "Air"), -8, {},
    ),
    "AmeriFlux": (
        "# Site: US-Xyz,,,,\n# Version: 3-5,,,,\nTIMESTAMP_START,TIMESTAMP_END,FC,TA,TA_QC\n"
        + rows("{t:%Y%m%d%H%M},{t:%Y%m%d%H}59,{a},{b},0"),
        ("FC", "TA"), None, {},
    ),
    "Environment Canada": (
        "Longitude (x),Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),"
        "Wind,Wind Flag,Temp\n"
        + rows("-75.67,OTTAWA,6106001,{t:%Y-%m-%d %H:%M,%Y,%m,%d,%H:%M},{a},,{b}"),
        ("Wind", "Temp"), None, {},
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;PP_10;TT_10;eor\n" + rows("  44;{t:%Y%m%d%H%M}; {a}; {b};eor"),
        ("PP_10", "TT_10"), None, {},
    ),
    "Water Quality Portal": (
        "ActivityStartDate,ActivityStartTime/Time,ActivityStartTime/TimeZoneCode,"
        "ActivityEndTime/TimeZoneCode,pH,T\n" + rows("{t:%Y-%m-%d,%H:%M:%S},CDT,,{a},{b}"),
        ("pH", "T"), -5, {},
    ),
    "ERDDAP": (
        "station,time,wvht,wtmp\n,UTC,m,degree_C\n" + rows("41001,{t:%Y-%m-%dT%H:%M:%S}Z,{a},{b}"),
        ("wvht", "wtmp"), 0, {},
    ),
    "In-Situ": (
        "Report Date:,3/20/2024 10:00\nTime Zone:,America/Denver\nLog Data:\nRecord Count,4\n"
        "Date and Time,Seconds,Pressure (PSI),Temperature (C)\n"
        + rows("{t:%-m/%d/%Y %H:%M},{s}.000,{a},{b}"),
        ("Pressure (PSI)", "Temperature (C)"), -6, {},
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nDate\t2024/03/14\nTime\t09:50:00.5\n***End_of_Header***\t\n\n"
        "Channels\t2\t\nSamples\t4\t4\nDate\t2024/03/14\t2024/03/14\nY_Unit_Label\tVolts\tVolts\n"
        "X_Dimension\tTime\tTime\nX0\t0\t0\nDelta_X\t600\t600\n***End_of_Header***\t\t\n"
        "X_Value\tV0\tV1\tComment\n" + rows("{s}\t{a}\t{b}"),
        ("V0", "V1"), None, {},
    ),
    "Fluent": (
        '"report"\n"Time Step" "p etc.."\n("Time Step" "p" "q" "flow-time")\n'
        + rows("{n} {a} {b} {s}"),
        ("p", "q"), None, {},
    ),
    "a remark": ("* Logger data\n" + rows("{s} {a} {b}"), ("1", "2"), None, {}),
    "a list": (
        "# Column 1 time\n# Column 2 level\n# Column 3 salt\n" + rows("{s} {a} {b}"),
        ("1", "2"), None, {},
    ),
    "a key": ("Channel 1: Level\n" + rows("{s} {a} {b}"), ("1", "2"), None, {}),
    "elapsed first": (
        "Elapsed,Date,Time,a,b\n" + rows("{s},{t:%Y-%m-%d,%H:%M},{a},{b}"),
        ("a", "b"), None, {},
    ),
    "unnamed parts": (rows("{t},{t:%Y,%m,%d},{a},{b}"), ("4", "5"), None, {}),
    "seconds apart": (
        "Year,DOY,Hour/Minute,Seconds,a,b\n" + rows("{t:%Y,%j,%-H%M},0,{a},{b}"),
        ("a", "b"), None, {"time": [0, 1, 2, 3]},
    ),
    "R": (
        '"time" "a" "b"\n' + rows('"{n}" {s} {a} {b}'),
        ("a", "b"), None, {},
    ),
    "R with dates": ('"when" "a" "b"\n' + rows('"{n}" {t} {a} {b}'), ("a", "b"), None, {}),
    "R with dates as labels": ('"a" "b"\n' + rows('"{t}" {a} {b}'), ("a", "b"), None, {}),
    "Open-Meteo": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "40.7,-74.0,32.0,-18000,America/New_York,GMT-5\n\ntime,a,b\n"
        + rows("{t:%Y-%m-%dT%H:%M},{a},{b}"),
        ("a", "b"), -5, {},
    ),
    "Open-Meteo in Unix time": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone\n40.7,-74.0,32.0,0,GMT\n\n"
        "time,a,b\n" + rows("{unix},{a},{b}"),
        ("a", "b"), 0, {"time_format": "unix"},
    ),
    "NSRDB": (
        "Source,City,Latitude,Time Zone,Elevation,Local Time Zone\nNSRDB,-,33.2,0,207,-6\n"
        "Year,Month,Day,Hour,Minute,GHI,T\n" + rows("{t:%Y,%-m,%-d,%-H,%-M},{a},{b}"),
        ("GHI", "T"), 0, {},
    ),
    "PVGIS": ("time,G(i),T\n" + rows("{t:%Y%m%d:%H%M},{a},{b}"), ("G(i)", "T"), None, {}),
    "pandas with two levels": (
        "Price,a,b\nTicker,A,A\nDate,,\n" + rows("{t},{a},{b}"), ("a", "b"), None, {},
    ),
    "pandas with a blank corner": (
        ",T,P\n,top,low\ntime,,\n" + rows("{t},{a},{b}"), ("T", "P"), None, {},
    ),
    "names with colons": ("Date: Time: 5 b\n" + rows("{t} {a} {b}"), ("5", "b"), None, {}),
    "depths": ("Depth:,0.05,0.1\n" + rows("{t},{a},{b}"), ("0.05", "0.1"), None, {}),
    "settings that mention the time": (
        "Time zone: Eastern Time\nSample time,10,s\nStart time,2024-03-14 09:50\nage,a,b\n"
        + rows("{s},{a},{b}"),
        ("a", "b"), None, {},
    ),
    "a key above a blank name": (
        "Logger;type;HOBO\n;a;b\n" + rows("{t};{a};{b}"), ("a", "b"), None, {},
    ),
    "a clock with no name": (
        "when a b\n- ppm mbar\n# data follow\n" + rows("{t} {a} {b}"), ("a", "b"), None, {},
    ),
    "a remark below the names": (
        "# x u v\n# checked by us in spring\n" + rows("{s} {a} {b}"), ("u", "v"), None, {},
    ),
    "a counter called #": ("# Sampled a b\n" + rows("{n} {t:%FT%R} {a} {b}"), ("a", "b"), None, {}),
    "parts beside the stamp": (
        "stamp,unix,YY,MM,DD,hh,mm,doy,week,rain,travel time\n"
        + rows("{t},{unix},{t:%y,%m,%d,%H,%M,%j,%W},{a},{b}"),
        ("rain", "travel time"), None, {},
    ),
    "parts apart": (
        "Year,Month,Day,DOY,a,Hour,Minute,Record No.,b\n"
        + rows("{t:%Y,%m,%d,%j},{a},{t:%H,%M},{n}7,{b}"),
        ("a", "b"), None, {},
    ),
    "units in words": (
        "Time,a,b\nseconds,ppm,mg per litre\n" + rows("{s},{a},{b}"), ("a", "b"), None, {},
    ),
    "units in brackets": (
        "# Columns: time (s) a (m) b (K)\n" + rows("{s} {a} {b}"), ("a (m)", "b (K)"), None, {},
    ),
    "prose": ("# Level of pond\n" + rows("{s} {a} {b}"), ("1", "2"), None, {}),
    "given names": (
        "# name 0 = scan\n" + rows("{n} {s} {a} {b}"),
        ("p", "q"), None, {"header": ["scan", "time", "p", "q"]},
    ),
    "given line": (
        "when,p,q\nkind,old,new\n" + rows("{s},{a},{b}"), ("p", "q"), None, {"header": 1},
    ),
    "no names": ("Pond,east,bank\n" + rows("{s},{a},{b}"), ("1", "2"), None, {"header": False}),
}  # fmt: skip
