"""Choosing a representation from `Accept` (RFC 9110, section 12.5.1)."""

from functools import lru_cache

from ...codec import binary

#: The value of `?format=` and the media types it stands for. The first format wins a tie.
FORMATS = {
    "json": ("application/json",),
    "xml": ("application/xml", "text/xml"),
    "html": ("text/html",),
}


@lru_cache(maxsize=64)
def preferred(accept: str) -> str | None:
    """The format that `accept` likes best, or None if it takes none of ours."""
    weights = dict(_weigh(item) for item in accept.lower().split(",") if item.strip())
    if not weights:
        return "json"
    ranks = {name: _rank(weights, media_types) for name, media_types in FORMATS.items()}
    best = max(ranks, key=ranks.__getitem__)
    return best if ranks[best][0] > 0 else None


@lru_cache(maxsize=64)
def takes_frames(accept: str) -> bool:
    """Whether `accept` names binary frames, and likes nothing better. No wildcard gets them."""
    weights = dict(_weigh(item) for item in accept.lower().split(",") if item.strip())
    return 0 < weights.get(binary.MEDIA_TYPE, 0) >= max(weights.values())


def _weigh(item: str) -> tuple[str, float]:
    media_range, *parameters = (part.strip() for part in item.split(";"))
    quality = next((p.removeprefix("q=") for p in parameters if p.startswith("q=")), "1")
    try:
        return media_range, float(quality)
    except ValueError:
        return media_range, 1.0


def _rank(weights: dict[str, float], media_types: tuple[str, ...]) -> tuple[float, int]:
    """The weight of the most specific range that matches, then how specific that is."""
    family = media_types[0].partition("/")[0] + "/*"
    for specificity, ranges in ((2, media_types), (1, (family,)), (0, ("*/*",))):
        if found := [weights[name] for name in ranges if name in weights]:
            return max(found), specificity
    return 0, 0
