"""Stands in for the scaler and motor records, which EPICS base lacks: only their fields."""

import asyncio
import sys

from caproto import ChannelDouble, ChannelInteger
from caproto.asyncio.server import run

RATES = {"S2": 1e6, "S3": 5e4}
SOFT_LIMIT = 100
PAUSE = 1
GO = 3


class Count(ChannelInteger):
    async def verify_value(self, value):
        if value != 1:  # 2 stands for someone else's count that goes on, and 0 for its end.
            return value
        await pvs["Counts"].write(pvs["Counts"].value + 1)
        await pvs["AutoCounted"].write(pvs["scaler.CONT"].value)
        for field in RATES:
            await pvs[f"scaler.{field}"].write(0)
        preset = pvs["OthersPreset"].value or pvs["scaler.TP"].value
        await asyncio.sleep(preset)
        for field, rate in RATES.items():
            await pvs[f"scaler.{field}"].write(rate * preset)
        await pvs["scaler.T"].write(preset)
        return 0


class Target(ChannelDouble):
    async def verify_value(self, value):
        await pvs["plate.LVIO"].write(int(value > SOFT_LIMIT))
        if value > SOFT_LIMIT:  # The record completes such a put, and stays where it is.
            return self.value
        if pvs["PausedOnTheWay"].value:
            await pvs["plate.SPMG"].write(PAUSE)
        if (
            pvs["plate.SPMG"].value != GO
        ):  # The record keeps the target, and STOP does not reset it.
            return value
        if not pvs["plate.SET"].value:
            await asyncio.sleep(0.1)
            while pvs["Jammed"].value:
                if pvs["plate.STOP"].value:
                    return self.value
                await asyncio.sleep(0.01)
        await pvs["plate.RBV"].write(value + 0.01)
        return value


pvs = {
    **{
        name: ChannelInteger(value=0)
        for name in ("Counts", "AutoCounted", "Jammed", "PausedOnTheWay")
    },
    **{f"plate.{field}": ChannelInteger(value=0) for field in ("SET", "LVIO", "STOP")},
    "plate.SPMG": ChannelInteger(value=GO),
    "OthersPreset": ChannelDouble(value=0.0),
    "scaler.CNT": Count(value=0),
    "scaler.CONT": ChannelInteger(value=1),
    **{f"scaler.{field}": ChannelDouble(value=1.0) for field in ("TP", "T", *RATES)},
    "plate.VAL": Target(value=0.0),
    "plate.RBV": ChannelDouble(value=0.0),
}


async def announce(_):
    print("Serving", flush=True)


run({sys.argv[1] + name: pv for name, pv in pvs.items()}, startup_hook=announce)
