"""Metro path choice models from smart card taps and train times, on Dask.

Each command is a function of the same name:

>>> config = distpc.init(trips, trains)
>>> results = distpc.run(config)
>>> forecast = distpc.predict(results, {"changes": [{"line": "Red", "run_time": 1.2}]})

The names in `__all__` are the public interface. The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distpc.core.errors import (
    ClusterError,
    ConfigError,
    ConvergenceWarning,
    DataError,
    DistpcError,
    FolderError,
    GuessWarning,
)

if TYPE_CHECKING:
    from distpc.api import (
        advise,
        check,
        compare,
        demo,
        export,
        init,
        paths,
        predict,
        report,
        run,
        simulate,
        study,
        trend,
    )
    from distpc.config import Config
    from distpc.estimator import Calibration, PathChoice, calibrate
    from distpc.results.advice import Advice
    from distpc.results.check import Check
    from distpc.results.comparison import Comparison
    from distpc.results.forecast import Forecast
    from distpc.results.forecast_comparison import ForecastComparison
    from distpc.results.results import Results
    from distpc.results.trend import Trend

__all__ = [
    "Advice",
    "Calibration",
    "Check",
    "ClusterError",
    "Comparison",
    "Config",
    "ConfigError",
    "ConvergenceWarning",
    "DataError",
    "DistpcError",
    "FolderError",
    "Forecast",
    "ForecastComparison",
    "GuessWarning",
    "PathChoice",
    "Results",
    "Trend",
    "advise",
    "calibrate",
    "check",
    "compare",
    "demo",
    "export",
    "init",
    "paths",
    "predict",
    "report",
    "run",
    "simulate",
    "study",
    "trend",
]
_HOMES = {
    "Advice": "results.advice",
    "Check": "results.check",
    "Comparison": "results.comparison",
    "Config": "config",
    "Forecast": "results.forecast",
    "ForecastComparison": "results.forecast_comparison",
    "Results": "results.results",
    "Trend": "results.trend",
} | dict.fromkeys(("Calibration", "PathChoice", "calibrate"), "estimator")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `distpc --help` need not load the numerical libraries.
    if name in __all__:
        return getattr(import_module(f"distpc.{_HOMES.get(name, 'api')}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("distpc")
    raise AttributeError(f"module 'distpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
