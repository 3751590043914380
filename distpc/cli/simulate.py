"""`distpc simulate`."""

import distpc
from distpc.cli.options import ConfigFile, Force, Out, Overrides


def simulate(
    config: ConfigFile, out: Out, overrides: Overrides = None, force: Force = False
) -> None:
    """Make taps with known choices, on a built-in network or the config's own.

    In place of CONFIG, the folder of a finished run gives riders like that run's.
    """
    print(distpc.simulate(config, out, force=force, overrides=overrides or []))
