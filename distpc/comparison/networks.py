"""How the networks of two runs differ."""

from distpc.core.text import counted, listing

Platforms = frozenset[tuple[str, str, str]]  # line, station and the next one


def network_change(old: Platforms, new: Platforms) -> str:
    """In words, or nothing if they are the same or either is not known."""
    if not (old and new):
        return ""
    said = []
    for run, own, other in (("first", old, new), ("second", new, old)):
        lines = sorted({line for line, *_ in own} - {line for line, *_ in other})
        stations = sorted(_stations(own) - _stations(other))
        links = sorted(
            {
                f"{min(ends)} to {max(ends)} on {line}"
                for line, *ends in own - other
                if line not in lines and set(ends).isdisjoint(stations)
            }
        )
        kinds = {"{line|lines}": lines, "{station|stations}": stations, "{link|links}": links}
        parts = [f"{counted(len(n), kind)} ({listing(n)})" for kind, n in kinds.items() if n]
        said += [f"only the {run} has {' and '.join(parts)}"] if parts else []
    return "; ".join(said)


def _stations(platforms: Platforms) -> set[str]:
    return {station for _, *ends in platforms for station in ends}
