"""From the trips that a run could use to all riders."""

from distpc.config import Data
from distpc.inputs.tally import Tally, unpaired_trips

_BROKEN = ("tap_out_before_tap_in", "too_long", "far_outside")


def riders_per_trip(tally: Tally, clean: int, missing: float, data: Data) -> float:
    """The riders that each of the `clean` trips stands for, from the tally of reading.

    A broken record was a rider. A repeated row was not, nor was one who left by the same station,
    or who used a station of a line that the config leaves out. Trips that are `missing` from a
    gap are allowed for apart, and may be those same broken records.
    """
    dropped, taps = tally.dropped, tally.taps
    some_lines = data.select.lines or (data.gtfs and (data.gtfs.routes or data.gtfs.route_types))
    broken = sum(dropped[reason] for reason in _BROKEN)
    broken += 0 if some_lines else dropped["unknown_station"]
    factor = 1 + broken / max(clean, 1)
    # These are counted before the period is applied, so they are set against all that was read.
    factor *= tally.read / max(tally.read - dropped["missing_value"], 1)
    factor *= 1 + unpaired_trips(taps) / max(taps["pairs"], 1)
    return max(factor / (1 + missing), 1) / data.share_of_riders
