"""Seeded random cases that cross the features. A case is a problem without units, and its sizes."""

from dataclasses import dataclass, fields

import numpy as np

DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# Cells along each axis that give over 30,000 unknowns, at degree 1 and at degree 2.
LARGE = {
    "triangle": (108, 76),
    "quadrilateral": (132, 92),
    "tetrahedron": (15, 10),
    "hexahedron": (23, 15),
}
SEEDS_IN_A_FAMILY = 6  # they share the form of their laws, and so their compiled kernels


@dataclass
class Case:
    seed: int
    is_large: bool

    # The mesh. It fills a box, whose last axis points up.
    cell: str = ""
    counts: tuple[int, ...] = ()
    distortion: float = 0  # how far the inner vertices move, in cells
    aspect: float = 1  # the box's width over its height
    is_split: bool = False  # into two pieces, by leaving out a column of cells
    thickness: str | None = None
    degree: int = 1

    # The laws.
    kind: str = ""
    G: str = ""
    R: str | None = None
    gravity: float = 0  # the head across the box, over the drop in pressure
    anisotropy: float = 0
    is_skew: bool = False  # whether the permeability has an antisymmetric part
    contrast: int = 0  # in decades of permeability
    is_centred: bool = False  # whether those lie on both sides of `permeability`
    forchheimer_number: float = 0
    uptake: float = 0  # R over the flow, in a steady case
    has_mobility: bool = False
    soil: tuple[float, float] = (1, 2)  # van Genuchten's alpha and n
    gas: str | None = None
    has_slip: bool = False
    is_compressible: bool = False

    # What drives the flow.
    sides: tuple[str | None, ...] = ()  # the condition at either end of each axis
    well: str | None = None
    values: np.ndarray = None  # two numbers from -1 to 1 for each side, and for the well
    skin: float = 0
    well_ends: np.ndarray = None
    has_source: bool = False
    forcing: str | None = None  # how a source varies in time, in the check of that name

    # The sizes, in SI units, and the duration in units of the time that a change takes to cross.
    length: float = 1
    permeability: float = 1
    pressure: float = 0
    drop: float = 1
    duration: float = 1
    stepping: str = "step"

    @property
    def dim(self):
        return DIMENSIONS[self.cell]

    @property
    def uses_run(self):
        return self.kind != "steady" and self.stepping == "run"

    @property
    def forbidden_pairs(self):
        """The pairs of features in it that the manual says are refused by name."""
        features = {
            "Well": self.well,
            "SeepageBC": "seepage" in self.sides,
            "mobility": self.has_mobility,
        }
        pairs = [("degree", name) for name, has in features.items() if has and self.degree > 1]
        return pairs + [("Well", "mobility")] * bool(self.well and self.has_mobility)

    def random(self, purpose):
        """A generator of its own for each purpose, so that one does not disturb another."""
        return np.random.default_rng([self.seed, purpose])

    def __str__(self):
        shown = {field.name: getattr(self, field.name) for field in fields(self)}
        return " ".join(
            f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in shown.items()
            if not isinstance(value, np.ndarray) and value
        )


class Chooser:
    """Picks among its arguments. One that is named twice is twice as likely."""

    def __init__(self, *seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, *options):
        return options[self.rng.integers(len(options))]

    def decades(self, low, high):
        return 10 ** self.rng.uniform(low, high)


def draw(seed, is_large=False):
    """A large case has over 30,000 unknowns, contrasts up to 1e12, and extreme sizes."""
    own = Chooser(seed, int(is_large))
    family = Chooser(seed // SEEDS_IN_A_FAMILY, int(is_large), 7)
    case = Case(seed, is_large)
    draw_form(case, family, own)
    may_be_forbidden = draw_sizes(case, own) and not is_large
    if is_large:
        enlarge(case, family, own)
    restrict(case, family, own, may_be_forbidden)
    draw_conditions(case, own, may_be_forbidden)
    case.forcing = own("table", "wave", "pulse") if case.uses_run else None
    return case


def draw_form(case, family, own):
    case.cell = family(*["triangle"] * 2, *["quadrilateral"] * 2, "tetrahedron", "hexahedron")
    case.kind = family("steady", "steady", "steady", "transient", "transient", "gas", "gas")
    case.degree = family(1, 1, 1, 1, 2, 2, 3) if case.dim == 2 else family(1, 1, 1, 1, 2)
    case.thickness = family(None, None, "cells", "axi") if case.dim == 2 else None
    case.gravity, case.anisotropy = family(0, 1) * own(0.1, 1, 100), family(0, 1) * own(3, 100)
    case.G = family("darcy", "forchheimer", "forchheimer", "in_p", "table")
    case.R = family(*[None, None] * (case.kind == "steady"), "linear", "cubic")
    case.has_mobility = case.kind != "gas" and not case.is_large and bool(family(0, 0, 0, 1))
    case.is_skew = case.is_large and case.kind != "gas" and bool(family(0, 0, 1))
    if case.has_mobility:
        case.degree, case.G = 1, family("darcy", "darcy", "forchheimer")
        case.R = "soil" if case.kind == "transient" else case.R


def draw_sizes(case, own):
    """Returns whether the case may hold a forbidden pair of features."""
    rng = own.rng
    counts = rng.integers(3, 8, 2) if case.dim == 2 else [3, *rng.integers(2, 5 - case.degree, 2)]
    case.counts = tuple(map(int, counts))
    case.distortion, case.aspect = own(0, 0.2), own(1, 1, 10, 100)
    case.is_split = rng.random() < 0.2 and case.thickness != "axi"
    case.contrast, case.is_centred = own(0, 2, 4, 6), own(False, True)
    case.forchheimer_number, case.uptake = own.decades(-2, 2), own.decades(-2, 2)
    case.soil = round(rng.uniform(0.5, 2), 12), own(1.3, 1.56, 2.0, 2.7)
    case.has_source = own(False, False, True)
    case.length, case.permeability = own(0.1, 10.0, 1000.0), own.decades(-19, -12)
    case.pressure, case.drop = own(0.0, 1e5, 2e7), own.decades(2, 6)
    case.stepping, case.duration = own("step", "step", "step", "run"), own.decades(-2, 1)
    may_be_forbidden = rng.random() < 0.08
    case.well = own(None, None, "rate", "pressure", "limit")
    return may_be_forbidden


def enlarge(case, family, own):
    case.degree = family(1, 1, 1, 2)
    case.counts = (LARGE[case.cell][case.degree - 1],) * case.dim
    case.contrast, case.stepping = own(0, 4, 8, 12), "step"
    case.permeability, case.uptake = own(1e-20, 1e-20, 1e-13), own(1e-2, 1, 1e8)
    case.duration = own(1e-8, 1e-3, 1.0)
    case.is_split = own.rng.random() < 0.4 and case.thickness != "axi"


def restrict(case, family, own, may_be_forbidden):
    """To what is physical for a gas or a soil."""
    if case.kind == "gas":
        case.gas, case.has_slip = family("ideal", "real"), family(False, False, True)
        case.is_compressible, case.pressure = family(False, True), own(2e5, 2e7)
        case.drop, case.is_centred, case.R = case.pressure * own(1e-4, 0.03, 0.3), False, None
        case.G = family("darcy", "forchheimer")
    if case.has_mobility:
        case.is_centred, case.contrast = False, min(case.contrast, 2)
        case.degree = own(1, 2) if may_be_forbidden else 1
    if case.G == "in_p" or case.has_mobility or case.kind == "gas":
        case.gravity = min(case.gravity, 1)
    if not may_be_forbidden and (case.degree > 1 or case.has_mobility):
        case.well = None


def draw_conditions(case, own, may_be_forbidden):
    kinds = [None, None, "pressure", "flux", "rate", "limit", "robin", "orifice"]
    kinds += ["seepage"] * (case.degree == 1 or may_be_forbidden)
    sides = [own(*kinds) for _ in range(2 * case.dim)]
    if case.kind == "steady" or case.has_mobility or own.rng.random() < 0.5:
        for side in (0, 1) if case.is_split else (1,):  # something fixes each piece's level
            sides[side] = own("pressure", "pressure", "robin")
    if case.thickness == "axi":
        sides[0] = None
    if not any(sides):
        sides[1] = "limit"
    case.sides, case.values = tuple(sides), own.rng.uniform(-1, 1, (2 * case.dim + 1, 2)).round(3)
    case.skin, case.well_ends = own(0.0, 3.0, -0.5), own.rng.uniform(0.1, 0.9, (2, 3))
