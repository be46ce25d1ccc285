"""A short stretch of noise at each grid point, to look at."""

import math
from typing import TYPE_CHECKING, Annotated

import msgspec

from gsstream.measure.bursts import burst_statistics
from gsstream.studies.cells import Row
from gsstream.studies.charts import caption, panel_grid
from gsstream.studies.study import Arguments, PlotOptions, Results
from gsstream.studies.trials.settings import NoiseStudy, Threshold, noise_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# At one burst in 1,000 samples this holds 4,000 bursts, which gives their rate to about 2 %.
_STATISTICS_SAMPLES = 4_000_000


class WaveformSettings(msgspec.Struct, frozen=True):
    samples: Annotated[int, msgspec.Meta(ge=1, le=100_000)] = 2000
    threshold: Threshold = 6.0


class WaveformStudy(NoiseStudy[WaveformSettings]):
    settings_type = WaveformSettings

    def run(self, arguments: Arguments, seed: int) -> list[Row]:
        samples = noise_of(arguments, seed).generate(arguments["settings"]["samples"])
        return [{"index": index, "value": value} for index, value in enumerate(samples.tolist())]

    def summarise(self, results: Results) -> list[Row]:
        return [result.point | self._bursts(result.arguments) for result in results]

    def _bursts(self, arguments: Arguments) -> Row:
        """Measured on a long run, since a stretch that can be drawn holds few bursts."""
        model, settings = self.unpack(arguments)
        threshold = settings.threshold * math.sqrt(model.background_power)
        samples = noise_of(arguments, seed=0).generate(_STATISTICS_SAMPLES)
        return burst_statistics(samples, threshold).to_dict()

    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        figure, panels = panel_grid(len(results), height=2.3)
        for axes, result in zip(panels, results, strict=True):
            axes.plot([row["value"] for row in result.rounds[0]], linewidth=0.6)
            axes.set(title=caption(result.point), xlabel="time (samples)")
            axes.set(ylabel="amplitude (linear units)")
            axes.margins(x=0)
        return figure
