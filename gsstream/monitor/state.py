"""The saved state of a monitor: the classes that it may hold, and its version."""

from collections.abc import Callable
from typing import Any

from gsstream.errors import InputError
from gsstream.estimation.gs.ecf.accumulator import EcfAccumulator
from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.likelihood.recursive_scoring import RecursiveScoring
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.pooling import Summary
from gsstream.estimation.twin.statistics import LatestSamples
from gsstream.measure.band import BandFilter
from gsstream.measure.bursts import BurstCounter
from gsstream.measure.cleaning import Cleaner, Tally
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.histogram import PowerHistogram
from gsstream.measure.offset import Offset
from gsstream.measure.power_series import PowerLadder, PowerSeries
from gsstream.measure.receivers import LevelCounter, Levels
from gsstream.measure.signals.occupancy import Occupancy
from gsstream.measure.signals.packets import PacketFinder, PacketHint
from gsstream.measure.signals.reference import Reference
from gsstream.measure.signals.rules import SignalRules
from gsstream.measure.signals.split import Split, Splitter
from gsstream.measure.spans import Span, SpanCutter
from gsstream.measure.spectrum import Spectra
from gsstream.measure.statistics import AmplitudeHistogram
from gsstream.monitor.alarm.cusum import Cusum
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.alarm.wander import FeatureHistory
from gsstream.monitor.alerts import Conditions
from gsstream.monitor.clock import StreamClock
from gsstream.monitor.core import Monitor
from gsstream.monitor.events import Event, EventFinder
from gsstream.monitor.frames import Channel, Frame, FrontEnd
from gsstream.monitor.gs.analyser import GsAnalyser
from gsstream.monitor.gs.follower import Follower, Step
from gsstream.monitor.gs.tracking import Segment, Tracker
from gsstream.monitor.history.minutes import MinuteCutter
from gsstream.monitor.in_band import InBand
from gsstream.monitor.meter import Meter
from gsstream.monitor.minute import BurstTimes, MinuteSums
from gsstream.monitor.refit import RefitPolicy
from gsstream.monitor.signals import ChannelSignals, SignalStage
from gsstream.monitor.twin import Twin, TwinAnalyser, TwinInput
from gsstream.state import StateCodec

# The names of these classes and of their fields are the format. A change of either needs a new
# version and an entry in `migrations`. Versions 1 to 3 are those of releases 0.1.0 and 0.2.0.
VERSION = 4
_CODEC = StateCodec(
    *(Monitor, Conditions, RefitPolicy),
    *(FrontEnd, Channel, Cleaner, Tally, Offset, ClipCounter),
    *(SignalStage, SignalRules, ChannelSignals, Frame, Splitter, Split, Reference, Occupancy),
    *(PacketFinder, PacketHint, InBand),
    *(ChangeDetector, Cusum, FeatureHistory),
    *(Meter, BandFilter, PowerHistogram, BurstCounter, PowerSeries, PowerLadder, Spectra),
    *(GsAnalyser, AmplitudeHistogram, SpanCutter, Span, Follower, Step, Tracker, Segment),
    *(Summary, EcfAccumulator, Bank, RecursiveScoring, LongRunVariance),
    *(StreamClock, MinuteCutter, MinuteSums, BurstTimes, EventFinder, Event),
    *(TwinAnalyser, Twin, TwinInput, LevelCounter, Levels, LatestSamples),
)


def encode(**parts: Any) -> dict[str, Any]:
    """Plain values and arrays."""
    return {"version": VERSION, **_CODEC.encode(parts)}


def decode(
    state: dict[str, Any], migrate: Callable[[dict[str, Any]], dict[str, Any]]
) -> dict[str, Any]:
    """The parts that `encode` was given. `migrate` makes them of an earlier release's state."""
    version = state.get("version", 1)
    if version not in range(1, VERSION + 1):
        raise InputError(f"a monitor's state of version {version!r:.20} is not known")
    try:
        parts = _CODEC.decode(state)
        parts = parts if version == VERSION else migrate(parts)
        if not isinstance(parts["monitor"], Monitor):
            raise TypeError("no monitor")
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the monitor's state is damaged ({error!r:.80})") from None
    return parts
