"""Records in the forms that their publishers use. The numbers are made up."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime

import numpy as np
import openpyxl

NAN = np.nan
MONTHLY, DAILY = ({"start": "2001-01-01", "step": f"1 {unit}"} for unit in ("month", "day"))
YEARLY = {"time": "year", "start": 2001, "step": 1, "columns": ["value"]}
PLAIN = "year,value\n2001,1.0\n2002,1.2\n2004,1.1\n"


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


GAS = """# A gas record, in which "year" and month are given twice
year,month,decimal date,average,ndays
2001,1,2001.0411,300.1,-1
2001,2,2001.1260,300.9,-1
2001,3,2001.2027,301.4,20
2001,5,2001.3699,302.0,20
"""
GAS_VALUES = [0, 1, 2, 4], [300.1, 300.9, 301.4, 302.0]
BUOY = """#YY  MM DD hh mm WDIR WVHT
#yr  mo dy hr mn degT    m
2001 01 01 00 40   99  1.40
2001 01 01 00 20  999    MM
2001 01 01 00 10   99 99.00
2001 01 01 00 00   97  1.10
2001 01 01 00 30  101  1.20
"""
IAGA = """ Format                 IAGA-2002                                    |
 # DATE and TIME are in UT                                           |
DATE       TIME         DOY     AAAH      AAAF   |
2001-01-01 00:00:00.000 001     20000.50  45000.00
2001-01-01 00:01:00.000 001     99999.00  88888.00
2001-01-01 00:02:00.000 001     20002.50  45000.25
"""
TALL_HEADER = """"-------------------------------- "
" A station's monthly values, with 10 columns, since 1958, in ppm "
"  "
  Yr, Mn,    Date,      Date,     CO2,seasonally
    ,   ,        ,          ,        ,  adjusted
    ,   ,   Excel,          ,   [ppm],    [ppm]
2001, 01,   36906, 2001.0411,  -99.99,   -99.99
2001, 02,   36937, 2001.1260,  315.71,   314.44
2001, 03,   36965, 2001.2027,  317.45,   315.16
"""
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
WIDE = f"Means\nYear,{','.join(MONTHS)},J-D\n2001,{'-.18,.5,' * 6}0.1\n2002,1.2{',***' * 12}\n"
WIDE_VALUES = range(24), [-0.18, 0.5] * 6 + [1.2] + [NAN] * 11
LONG = """station,date,level
A,2001-01-01,1.0
B,2001-01-01,2.0
B,2001-01-02,2.2
A,2001-01-03,1.3
B,2001-01-03,2.1
"""
DAYS = ",".join(f"VALUE{day},FLAG{day}" for day in range(1, 32))
BY_DAY = f"id,year,month,element,{DAYS}\n" + "".join(
    f"X1,2001,{month},{name}," + ",".join(f"{base + 100 * month + d}.5,a" for d in range(length))
    + ",," * (31 - length) + "\n"
    for month, length in ((1, 31), (2, 28))
    for name, base in (("TMAX", 1000), ("TMIN", 2000))
)  # fmt: skip
BY_DAY_VALUES = [[*np.arange(31) + e + 100.5, *np.arange(28) + e + 200.5] for e in (1000, 2000)]
HOURS = "".join(
    f"ABC0101{element}{day:02}    20{base:4}"
    + "".join(f"{9999 if hour == 3 else 10 * hour - day:4}" for hour in range(24))
    + "9999\n"
    for day in (1, 2)
    for element, base in (("D", -3), ("H", 178))
)
TABULAR = np.array([NAN if hour == 3 else 10 * hour - day for day in (1, 2) for hour in range(24)])
THREE = [0, 1, 3], [1.0, 1.2, 1.1]

# Each has its text, its [data] table, the steps and each column's values.
RECORDS = {
    "year and month": (
        GAS,
        MONTHLY | {"time": ["year", "month"], "columns": ["average"]},
        *GAS_VALUES,
    ),
    "decimal year": (GAS, MONTHLY | {"time": "decimal date", "columns": ["average"]}, *GAS_VALUES),
    "twelfths": (GAS, {"time": 3, "start": 2001, "step": 1 / 12, "columns": [4]}, *GAS_VALUES),
    "twelfths from the middle": (
        GAS,
        {"time": 3, "start": 2001.0417, "step": 0.08333, "columns": [4]},
        *GAS_VALUES,
    ),
    "no header": (
        "2001;01;2001.042;  10.5\n2001;02;2001.125;  12.0\n2001;04;2001.292;  14.8\n",
        MONTHLY | {"time": [1, 2], "columns": [4]},
        [0, 1, 3],
        [10.5, 12, 14.8],
    ),
    "marked rows": (
        "2001 01 2001.042   10.5\n2001 02 2001.123   12.0\n2001 03 2001.204   14.8 *\n",
        MONTHLY | {"time": 3, "columns": [4]},
        [0, 1, 2],
        [10.5, 12, 14.8],
    ),
    "tide gauge": (
        "  2001.0417;  7040;00;000\n  2001.1250;-99999;00;000\n"
        "  2001.2083;  7012;00;000\n  2001.2917;  7002;00;000\n",
        MONTHLY | {"time": 1, "columns": [2], "missing": -99999},
        [0, 1, 2, 3],
        [7040, NAN, 7012, 7002],
    ),
    "middles of years": (
        "2001.5; 8.3\n2002.5; 18.3\n2004.5; 26.7\n",
        YEARLY | {"time": 1, "columns": [2]},
        [0, 1, 3],
        [8.3, 18.3, 26.7],
    ),
    "three rows of header": (
        TALL_HEADER,
        MONTHLY | {"time": ["Yr", "Mn"], "columns": ["CO2"], "missing": -99.99},
        [0, 1, 2],
        [NAN, 315.71, 317.45],
    ),
    "buoy": (
        BUOY,
        {"time": ["YY", "MM", "DD", "hh", "mm"], "start": "2001-01-01", "step": "10 minutes"}
        | {"columns": ["WDIR", "WVHT"], "missing": {"WDIR": 999, "WVHT": [99]}},
        range(5),
        [97, 99, NAN, 101, 99],
        [1.1, NAN, NAN, 1.2, 1.4],
    ),
    "observatory": (
        IAGA,
        {
            "time": ["DATE", "TIME"],
            "start": "2001-01-01",
            "step": "1 minute",
            "columns": ["AAAH", "AAAF"],
        },
        [0, 1, 2],
        [20000.5, NAN, 20002.5],
        [45000, NAN, 45000.25],
    ),
    "river": (
        "# a river\nagency_cd\tsite_no\tdatetime\tflow\tflow_cd\n5s\t15s\t20d\t14n\t10s\n"
        "XX\t001\t2001-01-01\t110\tA\nXX\t001\t2001-01-02\tIce\tP\n"
        "XX\t001\t2001-01-03\t130\tA:e\nXX\t001\t2001-01-04\t131\n",
        DAILY | {"time": "datetime", "columns": ["flow"], "missing": "Ice"},
        [0, 1, 2, 3],
        [110, NAN, 130, 131],
    ),
    "long": (
        LONG,
        DAILY | {"time": "date", "by": "station", "value": "level", "columns": ["A", "B"]},
        [0, 1, 2],
        [1, NAN, 1.3],
        [2, 2.2, 2.1],
    ),
    "months across": (WIDE, MONTHLY | {"time": "Year", "months": MONTHS}, *WIDE_VALUES),
    "YYYYMM": (
        "date,value\n200111,1.0\n200112,1.2\n200202,1.1\n",
        {"time": "date", "start": "2001-11-01", "step": "1 month", "columns": ["value"]},
        *THREE,
    ),
    "YYYYMMDD as a float": (
        "date,value\n20010131.0,1.0\n20010201.0,1.2\n20010203.0,1.1\n",
        {"time": "date", "start": "2001-01-31", "step": "1 day", "columns": ["value"]},
        *THREE,
    ),
    "day of the year": (
        "2001 365 22 1.0\n2001 365 23 1.2\n2002   1  1 1.1\n",
        {"time": [1, 2, 3], "start": "2001-12-31 22:00", "step": "1 hour", "columns": [4]},
        *THREE,
    ),
    "date and hour to 24": (
        "# STN,YYYYMMDD,   HH,    T\n"
        "  260,20010101,   23,  1.0\n  260,20010101,   24,  1.2\n  260,20010102,    2,  1.1\n",
        {
            "time": ["YYYYMMDD", "HH"],
            "start": "2001-01-01 23:00",
            "step": "1 hour",
            "columns": ["T"],
        },
        *THREE,
    ),
    "ages": (
        "An ice core\nDrilled in 1999\n\nDepth AgeBP CO2\n10.5 0 1.1\n20.1 2 1.2\n33.0 3 1.0\n",
        {"time": "AgeBP", "start": 3, "step": -1, "columns": ["CO2"]},
        *THREE,
    ),
    "gaps in fixed columns": (
        "year  value  other\n2001    1.0    5.5\n2002           5.6\n2003    1.1\n",
        YEARLY | {"columns": ["value", "other"]},
        [0, 1, 2],
        [1, NAN, 1.1],
        [5.5, 5.6, NAN],
    ),
    "local time": (
        "datetime\ttz_cd\tflow\n2020-11-01 01:00\tEDT\t1.0\n"
        "2020-11-01 01:00\tEST\t1.2\n2020-11-01 03:00\tEST\t1.1\n",
        {
            "time": ["datetime", "tz_cd"],
            "start": "2020-11-01 05:00",
            "step": "1 hour",
            "columns": ["flow"],
        },
        *THREE,
    ),
    "comment with commas": (
        "% Year, Month,  Anomaly\n\n  2001  1  1.0\n  2001  2  1.2\n  2001  4  1.1\n",
        MONTHLY | {"time": ["Year", "Month"], "columns": ["Anomaly"]},
        *THREE,
    ),
    "days across": (
        BY_DAY,
        DAILY
        | {"time": ["year", "month"], "by": "element", "columns": ["TMAX", "TMIN"]}
        | {"across": {"first": "VALUE1", "every": 2, "step": "1 day"}},
        range(59),
        *BY_DAY_VALUES,
    ),
    "dates in the header": (
        "Country,Lat,Long,12/31/00,1/1/01,1/3/01\nA,33.0,65.0,1,1.2,1.1\nB,41.2,20.2,2,4,9\n",
        {"start": "2000-12-31", "step": "1 day", "by": "Country", "columns": ["A", "B"]}
        | {"across": {"first": 4}, "date_format": "%m/%d/%y"},
        *THREE,
        [2, 4, 9],
    ),
    "years in the header": (
        "Country,Indicator,2001,2002,2003\nA,gdp,1,,1.1\nA,pop,5,6,7\nB,gdp,2,4,9\nB,pop,7,8,9\n",
        {"start": 2001, "step": 1, "by": "Indicator", "columns": ["gdp", "pop"]}
        | {"across": {"first": "2001"}, "where": {"Country": "A"}},
        range(3),
        [1, NAN, 1.1],
        [5, 6, 7],
    ),
    "geomagnetic hours": (
        HOURS,
        {"time": "date", "start": "2001-01-01", "step": "1 hour", "by": "element"}
        | {"columns": ["ABCD", "ABCH"], "across": {"first": "00:00", "step": "1 hour"}},
        range(48),
        -3 + TABULAR / 600,
        17800 + TABULAR,
    ),
    "day given twice": (
        " 2001 5 1 5 0 0 1.0\n 2001 5 1 5 0 1 1.2\n 2001 5 1 5 0 3 1.1\n",
        {"time": [1, 3, 4, 5, 6], "start": "2001-01-05", "step": "1 minute", "columns": [7]},
        *THREE,
    ),
    "day before month": (
        "day,month,year,v\n31,1,2001,1.0\n1,2,2001,1.2\n3,2,2001,1.1\n",
        {"time": ["year", "month", "day"], "start": "2001-01-31", "step": 1, "columns": ["v"]},
        *THREE,
    ),
    "modified Julian days": (
        "site MJD week east\nAB 51910 1095 1.0\nAB 51911 1095 1.2\nAB 51913 1095 1.1\n",
        DAILY | {"time": "MJD", "date_format": "MJD", "columns": ["east"]},
        *THREE,
    ),
    "gzip": (gzip.compress(PLAIN.encode("utf-16")), YEARLY, *THREE),
    "bzip2": (bz2.compress(PLAIN.encode()), YEARLY, *THREE),
    "bzip2-fast": (bz2.compress(PLAIN.encode(), 1), YEARLY, *THREE),
    "xz": (lzma.compress(PLAIN.encode()), YEARLY, *THREE),
    "zip": (zipped(**{"README.txt": "Notes", "a.csv": PLAIN}), YEARLY, *THREE),
    "workbook": (
        workbook(
            notes=[["About"]],
            data=[
                ["A title"],
                [],
                ["day", "value"],
                *([datetime(2001, 1, d), v] for d, v in ((1, 1), (2, 1.2), (4, 1.1))),
            ],
        ),
        DAILY | {"time": "day", "columns": ["value"]},
        *THREE,
    ),
}
