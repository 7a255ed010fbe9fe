"""The values of [sampling] method. A new method is a `Sampler`, and a line here."""

from .ams import Ams
from .gpa import Gpa
from .lines import Lines
from .monte_carlo import ImportanceSampling, MonteCarlo
from .sampler import Sampler
from .tams import Tams

SAMPLERS: dict[str, type[Sampler]] = {
    "tams": Tams,
    "monte_carlo": MonteCarlo,
    "ams": Ams,
    "gpa": Gpa,
    "importance": ImportanceSampling,
    "lines": Lines,
}
