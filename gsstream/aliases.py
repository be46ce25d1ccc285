"""Released import paths whose code now lives elsewhere."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each old module, the modules that now hold its names.
ALIASES = {
    "gsstream.bursts": {
        "gsstream.measure.bursts": "DEFAULT_THRESHOLD Bursts BurstStatistics BurstFinder "
        "find_bursts cluster_lengths burst_statistics",
        "gsstream.measure.levels": "robust_std gaussian_median",
    },
    "gsstream.estimation.bound": {"gsstream.estimation.gs.cramer_rao": "cramer_rao"},
    "gsstream.model": {},
    "gsstream.model.comparison": {
        "gsstream.noise.kinds.gaussian": "GaussianModel",
        "gsstream.noise.kinds.stable": "STABLE_ALPHA_RANGE StableModel SubGaussianModel",
        "gsstream.noise.kinds.switching": "poisson_weights SwitchingModel ClassAModel "
        "MarkovMiddletonModel MarkovGaussianModel",
        "gsstream.noise.kinds.cluster": "MAX_MEAN_ACTIVE PoissonClusterModel",
    },
}


class _AliasImporter:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in ALIASES:
            return None
        return ModuleSpec(name, self, is_package=not ALIASES[name])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        exported = {
            name: getattr(import_module(home), name)
            for home, names in ALIASES[module.__name__].items()
            for name in names.split()
        }
        vars(module).update(exported, __all__=list(exported))


def install() -> None:
    # First, or a folder of stale bytecode that an upgrade left behind would pass for the package.
    sys.meta_path.insert(0, _AliasImporter())
