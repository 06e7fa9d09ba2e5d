"""The methods that estimate a track from GPS fixes, by name; and the checks of their settings."""

from numbers import Integral
from typing import Any

from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.tracks.base.method import Method, Settings
from kriglet.trainer.tracks.default.adaptive import Adaptive
from kriglet.trainer.tracks.default.blend import Blend
from kriglet.trainer.tracks.default.melding import BridgeMelding
from kriglet.trainer.tracks.paper.baselines import Conventional, Crawl, Linear
from kriglet.trainer.tracks.paper.downscaling import EFFECTS, Downscaling
from kriglet.trainer.tracks.paper.heterogeneous import MOST_KNOTS, HeterogeneousMelding
from kriglet.trainer.tracks.paper.ornstein_uhlenbeck import MOST_SPLINE_TERMS, OUMelding

METHODS: dict[str, type[Method]] = {
    "blend": Blend,
    "adaptive": Adaptive,
    "bridge": BridgeMelding,
    "heterogeneous": HeterogeneousMelding,
    "gou": OUMelding,
    "downscaling": Downscaling,
    "crawl": Crawl,
    "conventional": Conventional,
    "linear": Linear,
}


def checked_settings(name: str, given: dict[str, Any], has_path: bool) -> Settings:
    """Refuses what is out of range, and what the method would ignore."""
    check_choice("a track method", name, METHODS)
    if METHODS[name].needs_path and not has_path:
        raise InputError(f"the {name} method needs a path. Pass --dead-reckoning PATH.")
    if isinstance(effects := given.get("effects"), str):
        given = given | {"effects": [part.strip() for part in effects.lower().split(",")]}
    for key, value in given.items():
        is_set = value is not None and (key != "bias_terms" or value != 1) and value is not False
        if is_set and key not in ("gps_std", "keep_outliers") and key not in METHODS[name].takes:
            takers = " or ".join(other for other, method in METHODS.items() if key in method.takes)
            raise InputError(f"--{key.replace('_', '-')} is for --method {takers}, not {name}.")
    settings = Settings(**given)
    if settings.gps_std is not None and not 1e-3 <= settings.gps_std <= 1e6:
        raise InputError("--gps-std must be from 0.001 to 1,000,000 metres.")
    check_range("--bias-terms", settings.bias_terms, 1, 6)
    if settings.knots is not None and len(settings.knots) > MOST_KNOTS:
        raise InputError(f"--knots takes at most {MOST_KNOTS} times.")
    if (splines := settings.splines) is not None and not (
        len(splines) == 4
        and all(isinstance(number, Integral) for number in splines)
        and all(2 <= splines[i + 1] <= splines[i] <= MOST_SPLINE_TERMS for i in (0, 2))
    ):
        raise InputError(
            "--splines takes the functions and the order of A(t), then of a(t), such as 5,2,6,4, "
            f"with 2 ≤ order ≤ functions ≤ {MOST_SPLINE_TERMS}."
        )
    if (named := settings.effects) is not None and not (
        list(named) == ["dic"] or (len(named) == 2 and set(named) <= set(EFFECTS))
    ):
        raise InputError(f"--effects takes two of {', '.join(EFFECTS)}, such as rw2,rw1; or dic.")
    return settings
