"""A CSV file, read as a forecast and as a point map. It is taken, or refused with an InputError."""

import math
from contextlib import suppress

from ssr.adapters.mqtt.codecs import check_gateway
from ssr.config.errors import InputError
from ssr.config.forecast import read_forecast
from tests.adapters.mqtt.yard import feeder_with

SEEDS = [
    b"time,share\n2027-06-22T06:00:00Z,0.1\n2027-06-22 07:00+02:00,0.25\n",
    b"Solar\r\n\r\ntime (UTC);share (%)\r\n22 Jun 2027 06:00;0,5\r\n46560,5;1.000,5\r\n",
    "time\tshare\n06/22/2027 6:00 AM\t10%\n1813647600\t1e-1\n".encode("utf-16"),
    b"device,field,topic,path,scale,invert,values,time,quality\n"
    b"line.cb1,closed,a/b,t[id=1].v,,,double,ts,q\n"
    b'line.cb1,command.action,a/set,"{n=2}.""x y""[0]",,,TRIP=open|1=close,,\n'
    b"line.cb1,command.id,a/set,id,,,,,\n"
    b'line.cb2,kw_a,c,$.p[2],"0,001",,,,\n'
    b"# a note\n"
    b"line.cb2,trip_cause,d,,,,0=none;51=Overcurrent,,\n"
    b"line.tie,local,\xe9,,,WAHR,,,\n",
]
WORDS = [
    *(b'"', b"\n", b"\0", b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n", b"1e999", b"nan", b"9" * 400, b"#REF!"),
    *(b"0001-01-01", b"9999-12-31", b"24:00", b"+23:59", b"Feb", b"(Europe/Paris)", b"[9999]", "²".encode()),
]


def checker(folder):
    table = folder / "table.csv"
    table.touch()
    feeder = feeder_with(folder, '[gateway]\ncodec = "mapped"\npoints = "table.csv"\n')

    def check(data):
        table.write_bytes(data)
        with suppress(InputError):
            check_gateway(feeder)
        with suppress(InputError):
            points = read_forecast(table).points
            assert all(math.isfinite(at) and 0 <= share <= 1 for at, share in points)

    return check
