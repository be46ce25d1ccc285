"""The layout of `--help`: an example, the options that most people need, and the rest in groups."""

from typing import Any

from typer.core import TyperCommand

# For each command, an example and the options that come first.
COMMANDS = {
    "generate": (
        "noise.wav --model shrimp-twin --level-dbfs -40 -n 10s",
        "model level-dbfs burst-gain-db samples rate seed force",
    ),
    "inject": (
        "clean.wav noisy.wav --model shrimp-twin --resample --snr-db 20",
        "model resample snr-db band gain-db seed force",
    ),
    "suppress": ("noisy.wav cleaned.wav", "delay variance force"),
    "monitor": (
        "site.wav --half-life 10s --band 2k:9k",
        "half-life band channel http history save json",
    ),
    "history": ("site.db --from 7d --report week.html", "from to report csv save"),
    "record": ("site.wav part.npy --start 2s -n 5s", "start samples format rate force"),
    "twin": ("site.wav --save site.toml --report site.html", "save report start samples force"),
    "fit": ("site.wav --report fit.html", "kind save report json force"),
    "compare": ("site.wav --kinds twin,gs,class-a --plot fits.png", "kinds plot save json force"),
    "margin": (
        "clean.wav --model shrimp-twin --resample --receiver './my-receiver {}' --target 1e-3",
        "receiver target model resample band explain",
    ),
    "sweep": ("ber --out ber.csv", ""),
    "run": ("mirror --http 8050", ""),
    "ctl": ("tcp://127.0.0.1:5556 set snr_db=12", ""),
    "presets": ("", ""),
    "devices": ("", ""),
    "keygen": ("lab", ""),
    "grc": ("", ""),
}
# An option in none of these is the command's own.
_GROUPS = {
    "The noise": "model set alpha gamma-g gamma-s rho correlation center resample mirror extend",
    "Levels": "snr-db ebn0-db gsnr-db level-dbfs burst-gain-db gain-db bit-rate signal-power clip",
    "Signals on the channel": "exclude longest-burst keep-signals",
    "Watching a site": "calibration max-background max-burst-rate history history-age capture "
    "capture-bytes",
    "What to read": "start samples loop channel iq time decimal encoding",
    "Sample formats": "format input-format output-format dtype rate channels",
    "Live streams and long runs": "realtime buffer checkpoint rotate-bytes rotate-seconds append",
    "Dashboard and remote control": "http token control key allow server-key insecure",
}
_GROUP_OF = {name: heading for heading, names in _GROUPS.items() for name in names.split()}
_FIRST, _OWN = "Most used", "More options"
_FEW = 10  # So many options are read faster in one list.


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        example, most_used = COMMANDS[str(self.name)]
        with formatter.section("Example"):
            # It is never wrapped, so that it can be copied.
            formatter.write(f"  gsstream {self.name} {example}".rstrip() + "\n")
        parameters, first = self.get_params(ctx), most_used.split()
        sections: dict[str, list[Any]] = {
            heading: [] for heading in ("Arguments", "Options", _FIRST, _OWN, *_GROUPS)
        }
        places = {f"--{name}": place for place, name in enumerate(first)}
        for parameter in sorted(parameters, key=lambda p: places.get(_flag(p), len(places))):
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            elif len(parameters) <= _FEW:
                heading = "Options"
            else:
                flag = _flag(parameter)
                heading = _FIRST if flag in places else _GROUP_OF.get(flag[2:], _OWN)
            sections[heading] += filter(None, [parameter.get_help_record(ctx)])
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _flag(parameter: Any) -> str:
    return max(parameter.opts, key=len)
