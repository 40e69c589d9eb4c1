"""What is known of an uncertain value: a range, or a mean and a spread."""

import math
from dataclasses import dataclass

import numpy as np

from covjax.core.errors import InputError, unknown

_BY_MOMENTS = ("gamma", "lognormal", "beta", "normal")
_EDGE = 2.0**-53


@dataclass(frozen=True)
class Range:
    """Uniform from `min` to `max`, uniform in the log, or triangular with its peak at `mode`."""

    min: float
    max: float
    log: bool = False
    mode: float | None = None

    def __post_init__(self) -> None:
        if not math.isfinite(self.max - self.min):
            raise InputError("the ends of a range must be finite numbers.")
        if self.min > self.max:
            raise InputError(f"the low end ({self.min:g}) is above the high end ({self.max:g}). Swap them.")
        if self.log and self.min <= 0:
            raise InputError(
                f"a log range must be positive, but this starts at {self.min:g}. Raise that end."
            )
        if self.mode is not None and self.log:
            raise InputError("a range has either a mode or a log scale. Remove one.")
        if self.mode is not None and not self.min <= self.mode <= self.max:
            raise InputError(f"the mode ({self.mode:g}) is outside the range. Put it between min and max.")

    def quantile(self, share: np.ndarray) -> np.ndarray:
        width = self.max - self.min
        if self.log:
            return self.min * (self.max / self.min) ** share
        if self.mode is None:
            return self.min + share * width
        rising = self.min + np.sqrt(share * width * (self.mode - self.min))
        falling = self.max - np.sqrt((1 - share) * width * (self.max - self.mode))
        return np.where(share * width < self.mode - self.min, rising, falling)

    def __str__(self) -> str:
        shape = "log-uniform" if self.log else "uniform" if self.mode is None else "triangular"
        mode = "" if self.mode is None else f", most likely {self.mode:g}"
        return f"{shape} from {self.min:g} to {self.max:g}{mode}"


@dataclass(frozen=True)
class Spread:
    """A named distribution, given by its mean and standard deviation."""

    mean: float
    sd: float
    distribution: str = "gamma"

    def __post_init__(self) -> None:
        if self.distribution not in _BY_MOMENTS:
            raise unknown("distribution", self.distribution, _BY_MOMENTS)
        if not self.sd > 0:
            raise InputError(f"sd is {self.sd:g}. Give a positive standard deviation.")
        if self.distribution != "normal" and not self.mean > 0:
            raise InputError(f'a {self.distribution} distribution needs a positive mean. Or use "normal".')
        if self.distribution == "beta" and not self.sd**2 < self.mean * (1 - self.mean):
            raise InputError("a beta distribution needs a mean below 1, and sd^2 below mean * (1 - mean).")

    @property
    def min(self) -> float:
        """The lowest value that a sweep is likely to draw."""
        return float(self.quantile(np.array(1e-4)))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        from scipy import special

        share, relative = np.clip(share, _EDGE, 1 - _EDGE), (self.sd / self.mean) ** 2 if self.mean else 0.0
        match self.distribution:
            case "gamma":
                return special.gammaincinv(1 / relative, share) * self.mean * relative
            case "lognormal":
                variance = math.log1p(relative)
                return self.mean * np.exp(math.sqrt(variance) * special.ndtri(share) - variance / 2)
            case "beta":
                size = self.mean * (1 - self.mean) / self.sd**2 - 1
                return special.betaincinv(self.mean * size, (1 - self.mean) * size, share)
        return self.mean + self.sd * special.ndtri(share)

    def __str__(self) -> str:
        return f"{self.distribution} with mean {self.mean:g} and standard deviation {self.sd:g}"


Distribution = Range | Spread
