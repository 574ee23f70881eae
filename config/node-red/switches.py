"""A stand-in for the recipe's Modbus devices: `python switches.py [PORT]`.

Press Enter for a fault on line.mill, which locks out cb1. points.csv gives the meaning of each address.
"""

import asyncio
import random
import sys
import threading
from functools import partial

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

UNITS = {"cb1": 1, "sw1": 2, "tie": 3, "cb2": 4, "station": 5}
LOAD_AMPS = {"mill": 15.4, "village": 20.6, "works": 25.7}
PATHS = [
    [("cb1", "mill"), ("sw1", "village"), ("tie", "works")],
    [("cb2", "works"), ("tie", "village"), ("sw1", "mill")],
]
"""From each breaker: the switches in turn, with the load beyond each."""
READ_INPUTS, READ_REGISTERS, WRITE_COIL = 2, 4, 5
OVERCURRENT = 51

closed = {"cb1", "sw1", "cb2"}
locked_out: set[str] = set()


def amps(switch: str) -> float:
    carried = 0.0
    for path in PATHS:
        feeding = []
        for name, load in path:
            if name not in closed:
                break
            feeding.append(name)
            carried += LOAD_AMPS[load] * (switch in feeding)
    return carried * random.uniform(0.98, 1.02)


async def access(
    name: str, function: int, _start: int, address: int, _count: int, memory: list[int], written: object
) -> None:
    tripped = name in locked_out
    if function == READ_INPUTS:
        bits = [True] if name == "station" else [name in closed, name not in closed, tripped, tripped]
        memory[0] = sum(bit << place for place, bit in enumerate(bits))
    elif function == READ_REGISTERS:
        memory[:4] = [OVERCURRENT * tripped, *(round(10 * amps(name)) for _ in "abc")]
    elif function == WRITE_COIL and written == [True] and not tripped:
        (closed.add if address else closed.discard)(name)
        print(f"{name} {'closed' if address else 'opened'}", flush=True)


def await_fault() -> None:
    if sys.stdin.readline():
        locked_out.add("cb1")
        closed.discard("cb1")
        print("cb1 locked out", flush=True)


def device(name: str) -> SimDevice:
    coils, inputs = ([SimData(0, count=16, values=False, datatype=DataType.BITS)] for _ in range(2))
    holding, registers = ([SimData(0, count=4, datatype=DataType.REGISTERS)] for _ in range(2))
    return SimDevice(UNITS[name], (coils, inputs, holding, registers), action=partial(access, name))


async def serve(port: int) -> None:
    server = ModbusTcpServer([device(name) for name in UNITS], address=("127.0.0.1", port))
    print(f"Switches on 127.0.0.1:{port}. Press Enter for a fault.", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    threading.Thread(target=await_fault, daemon=True).start()
    asyncio.run(serve(int(sys.argv[1]) if sys.argv[1:] else 5020))
