"""The samples that densities are fitted to, by name.

``wave1`` is the panel's first interviews, and ``wave2``, ``wave3`` and so on are refreshment
samples. ``stayers`` answered in waves 1 and 2, ``stayers3`` in waves 1 to 3, and so on.
"""


def newcomers(wave: int) -> str:
    """Those who were first interviewed in a wave, so that attrition has not touched them."""
    return f"wave{wave}"


def stayers_to(wave: int) -> str:
    """The panel's members who answered in every wave up to this one."""
    return {1: newcomers(1), 2: "stayers"}.get(wave, f"stayers{wave}")


def retention(wave: int) -> str:
    """Those who were due in a wave, with whether they stayed for it; for the logit link."""
    return f"due{wave}"


def behind(source: str) -> str:
    """The sample whose rows and weights a source has."""
    return stayers_to(int(source.removeprefix("due")) - 1) if source.startswith("due") else source


def all_sources(last: int) -> list[str]:
    return [*map(newcomers, range(1, last + 1)), *map(stayers_to, range(2, last + 1))]


def waves_of(source: str) -> tuple[int, ...]:
    """The waves that a sample's density covers."""
    if source.startswith("wave"):
        return (int(source.removeprefix("wave")),)
    return tuple(range(1, int(source.removeprefix("stayers") or 2) + 1))


def drawn_from(source: str) -> str:
    """The sample that some stayers were in a wave before; empty for newcomers."""
    *earlier, _ = waves_of(source)
    return stayers_to(earlier[-1]) if earlier else ""


def source_label(source: str) -> str:
    """As a message names it."""
    source = behind(source)
    first, last = waves_of(source)[0], waves_of(source)[-1]
    if first < last:
        return "the stayers" if last == 2 else f"the stayers to wave {last}"
    if last <= 2:
        return "wave 1" if last == 1 else "the refreshment sample"
    return f"wave {last}'s refreshment sample"
