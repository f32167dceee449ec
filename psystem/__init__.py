"""A fast engine for Population Dynamics P systems.

    result = psystem.load("sir.pdp").run(days=120, runs=10, seed=1, params={"p": 0.1})

The names in `__all__`, and those of `psystem.testing`, are the public interface. The other modules are not.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from psystem.base.errors import ModelError, ModelWarning, UsageError
from psystem.base.makers import MAKERS
from psystem.base.version import VERSION

if TYPE_CHECKING:
    from psystem.api import Model, animate, build_town, check, convert, fmt, load, new, plot, read
    from psystem.reports.result import Result
    from psystem.studies.compare import Comparison
    from psystem.studies.fit import Fit
    from psystem.studies.sweep_result import Sweep

__all__ = [
    "Comparison",
    "Fit",
    "Model",
    "ModelError",
    "ModelWarning",
    "Result",
    "Sweep",
    "UsageError",
    "__version__",
    "animate",
    "build_town",
    "check",
    "convert",
    "fmt",
    "load",
    "new",
    "plot",
    "read",
]
__version__ = VERSION

# These, and the names of `psystem.api`, load NumPy, for which `psystem --help` should not wait.
_LAZY = {"Result": "psystem.reports.result", "Comparison": "psystem.studies.compare"}
_LAZY |= {"Sweep": "psystem.studies.sweep_result", "Fit": "psystem.studies.fit"}

MAKERS["town"] = lambda *arguments: import_module("psystem.tools.town.build").made_of(*arguments)
MAKERS["windows"] = lambda *arguments: import_module("psystem.tools.windows").made_of(*arguments)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'psystem' has no attribute {name!r}")
        return getattr(import_module(_LAZY.get(name, "psystem.api")), name)
