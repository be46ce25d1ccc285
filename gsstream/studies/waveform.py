"""A short stretch of noise at each grid point, to look at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import msgspec
import numpy as np

from gsstream.studies.cells import Row
from gsstream.studies.settings import NoiseStudy
from gsstream.studies.study import Arguments, PlotOptions, PointResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class WaveformSettings(msgspec.Struct, frozen=True):
    samples: Annotated[int, msgspec.Meta(ge=1, le=100_000)] = 2000


class WaveformStudy(NoiseStudy[WaveformSettings]):
    settings_type = WaveformSettings

    def run(self, arguments: Arguments, seed: int) -> list[Row]:
        from gsstream.generation.generator import NoiseGenerator

        model, settings = self.unpack(arguments)
        samples = NoiseGenerator(model, seed=seed, dtype="float64").generate(settings.samples)
        return [{"index": index, "value": value} for index, value in enumerate(samples.tolist())]

    def summarise(self, results: Sequence[PointResults]) -> list[Row]:
        summary = []
        for result in results:
            sizes = np.abs(np.array([row["value"] for row in result.rows()], dtype=float))
            statistics = {"median_amplitude": float(np.median(sizes)), "peak": float(sizes.max())}
            summary.append(result.point | statistics)
        return summary

    def draw(
        self, results: Sequence[PointResults], summary: list[Row], options: PlotOptions
    ) -> "Figure":
        from gsstream.studies.charts import caption, panel_grid

        figure, panels = panel_grid(len(results), height=2.3)
        for axes, result in zip(panels, results, strict=True):
            axes.plot([row["value"] for row in result.rounds[0]], linewidth=0.6)
            axes.set(title=caption(result.point), xlabel="time (samples)")
            axes.set(ylabel="amplitude (unit of γ)")
            axes.margins(x=0)
        return figure
