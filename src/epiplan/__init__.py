"""From an outbreak to a decision.

Load a scenario, then ask a question of it::

    import epiplan

    result = epiplan.plan(epiplan.load("germany"))
    result.save("results/germany")

The names in ``__all__`` are the public API. Everything else is private and may change.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that `epiplan --help` does not wait for the numerical libraries.
_HOMES = {
    "EpiplanError": "_errors",
    "InputError": "_errors",
    "Scenario": "_scenario.scenario",
    "load": "_api.load",
    "check": "_api.scenarios",
    "new": "_api.scenarios",
    "examples": "_api.scenarios",
    "download": "_api.download",
    "read": "_api.series",
    "rt": "_api.series",
    "growth": "_api.series",
    "fit": "_api.fit",
    "simulate": "_api.simulate",
    "plan": "_api.plan",
    "stress": "_api.stress",
    "frontier": "_api.frontier",
    "sweep": "_api.sweep",
    "alerts": "_api.alerts",
    "reproduce": "_studies.reproduce",
    "explore": "_app.serve",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epiplan' has no attribute {name!r}")
    return getattr(import_module(f"epiplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
