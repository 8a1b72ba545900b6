"""The presets: a table of the stages that each runs on each kind of problem. docs/method.md explains the choices."""

from dataclasses import dataclass, fields, replace
from math import ceil, log
from typing import Any, Literal

import numpy as np

from napari_potts.model.intensity import sample_indices
from napari_potts.model.settings import SolverSettings
from napari_potts.problem.quadratic import QuadraticProblem

SOFTNESS_POWER = 1.5  # μ and ρ scale with sharpness to this power: the more blur, the lower they must be
# Under blur the lines are smooth, and a beam search needs few candidates. The faint slopes of a wide blur need more.
NARROWEST_BEAM, WIDEST_BEAM = 8, 16
BEAM_BY_SHARPNESS = 0.55  # divided by the sharpness, this gives about two candidates for each pixel of σ
PUBLISHED_CYCLIC_ETA = 0.98  # the paper's η for the cyclic coupling
MISSING_WEIGHT = 0.02  # of the largest weight; a pixel with no more counts as missing
LOW_WEIGHT_PERCENTILE = 0.5  # under shot noise the lowest weights are on the bright objects, which may be few

#: A 1-D signal or an image without blur, a blurred plane without or with weights, a blurred volume, a widefield
#: stack, or any other problem.
Kind = Literal["signal", "sharp", "plane", "weighted", "volume", "widefield", "other"]
#: What the caller gives to start from, if anything. A coarse partition is one from a much higher γ.
Given = Literal["image", "partition", "coarse partition"] | None


@dataclass(frozen=True)
class Plan:
    """Is a row of the table, and then that row fitted to a problem and the settings. ρ and μ are in units of ‖A‖².

    A field with the name of a setting means the same; see `SolverSettings`. `init` can also be "given", and `method`
    "exact".
    """

    init: str = "admm"
    method: str = "penalty"
    refine: bool = True
    refit: bool = False

    mu0: float = 0.5
    mu0_power: float = SOFTNESS_POWER
    mu_growth: float = 1.3
    mu_end: float = 12.0
    starts_coarsely: bool = False  # see `solvers.coarse`
    gamma_factor: float = 1.25  # on γ in ADMM, since a quick schedule leaves more borders than is optimal for γ
    beam: int = 0  # the most candidates in the line solver's beam search, in ADMM and after it; see `kernels.potts1d`
    cg_steps: int = 4  # in each step of ADMM; few suffice, since they are warm-started and preconditioned
    convex_steps: int = 0  # before ADMM; see `solvers.convex`
    deconvolution_steps: int = 40  # of Richardson–Lucy, in the start "widefield"

    rho0: float = 1.5
    tau: float = 2.5
    eta: float = 0.95
    step_relaxation: float = 1.0
    max_inner_steps: int | None = 1
    epsilon: float | None = None
    tol: float = 2e-3
    max_iterations: int = 100_000
    is_published: bool = False  # whether ρ and λ are the paper's, whatever the blur and the weights

    rounds: int = 7  # of refinement
    least_gain: float = 0.0  # of the energy; refinement ends once two rounds together have gained less
    restarts: int = 0  # further solutions that refinement takes the better parts of
    annealing_rounds: int = 0
    pass_rounds: int = 2  # of refinement, in each pass after the first

    @property
    def stages(self) -> tuple[str, ...]:
        """Return the names of the stages in their order; see `stages.STAGES`."""
        start = {"given": (), "admm": ("filled",)}.get(self.init, (self.init,))
        if self.init == "admm" and self.convex_steps:
            start += ("convex",)
        if self.init == "admm" and self.method != "admm":
            start += ("admm",)
        method = () if self.method == "none" else (self.method,)
        finish = ("refine",) if self.refine else ("refit",) * self.refit
        return *start, *method, *finish

    @property
    def admm_steps(self) -> int:
        """Return the number of steps that take μ from `mu0` to `mu_end`."""
        return max(ceil(log(self.mu_end / self.mu0, self.mu_growth)), 0) + 1

    @property
    def unused(self) -> set[str]:
        """Return the names of the settings that have no effect on this plan."""
        stages = set(self.stages)
        is_used_if = {
            ("method", "init"): "exact" not in stages,
            ("rho0", "tau", "eta", "max_inner_steps"): "penalty" in stages,
            ("epsilon",): "relaxed" in stages,
            ("step_relaxation", "coupling", "tol"): bool({"penalty", "relaxed"} & stages),
            ("mu0", "mu_growth"): "admm" in stages or ("refine" in stages and self.restarts > 0),
            ("max_iterations",): bool({"admm", "penalty", "relaxed"} & stages) or self.restarts > 0,
            ("refit",): not self.refine,
        }
        return {name for names, is_used in is_used_if.items() if not is_used for name in names}


_FAST = Plan(method="admm", mu0=0.8, mu_growth=1.55, rounds=1, deconvolution_steps=30, pass_rounds=1)
_BEST = Plan(mu_growth=1.15, rounds=12, restarts=16, annealing_rounds=16, deconvolution_steps=60, pass_rounds=4)
_ALGORITHM_2 = Plan(init="filled", rho0=0.05, tau=1.15, rounds=3)
_PAPER = Plan(
    init="adjoint", gamma_factor=1, rho0=1e-3, tau=1.05, max_inner_steps=None, tol=1e-6, refine=False, is_published=True
)

# What the rows change.
_Changes = dict[str, Any]
_EXACT: _Changes = {"init": "given", "method": "exact"}
_SOFT: _Changes = {"gamma_factor": 1.1}  # where A is not the identity, a quick schedule leaves fewer borders
_BEAM: _Changes = _SOFT | {"beam": WIDEST_BEAM}
# Under blur, objects, classes and the picture do not depend on the last percent of the energy.
_QUICK: _Changes = _SOFT | {"beam": WIDEST_BEAM, "rho0": 6.0, "tau": 8.0, "tol": 5e-3, "least_gain": 0.02}
# The first μ decides the size of objects that are as small as the blur. A lower one shrinks them.
_PLANE: _Changes = _QUICK | {"mu0": 0.16, "mu0_power": 1.2, "mu_growth": 1.65, "mu_end": 4.5, "least_gain": 0.005}
# Under uneven weights, long steps of ADMM and the beam search can raise the energy by a tenth.
_WEIGHTED: _Changes = _QUICK | {"beam": 0}
_ON_BLOCKS: _Changes = {"starts_coarsely": True, "mu_growth": 1.4, "cg_steps": 2}
_VOLUME: _Changes = _QUICK | _ON_BLOCKS | {"rho0": 3.0, "least_gain": 0.06, "pass_rounds": 3}
# In a widefield stack the objects are the segments, so refinement goes on while it gains anything.
_THOROUGH: _Changes = _VOLUME | {"least_gain": 3e-4}
# Restarts need a data term without blur, so the time goes into a slow start.
_SLOW: _Changes = {"mu0": _BEST.mu0 / 4, "mu_growth": 1.04, "gamma_factor": 1, "restarts": 0, "annealing_rounds": 30}
# Incomplete data needs a convex start, and a schedule that is slow enough not to lose what that has found.
_CONVEX: _Changes = _SOFT | {"convex_steps": 100}
_GRADUAL: _Changes = {"convex_steps": 360, "mu0": 0.08, "mu_growth": 1.11, "mu_end": 10.0}
_SLOWEST: _Changes = _SLOW | {"convex_steps": 1000, "mu0": 0.05}
_WIDEFIELD: _Changes = {"init": "widefield"}
_DECONVOLVED: _Changes = _WIDEFIELD | {"method": "none"}  # refinement does better from that start alone

_KINDS: tuple[Kind, ...] = "signal", "sharp", "plane", "weighted", "volume", "widefield", "other"
# fmt: off
_TABLE: dict[str, tuple[Plan, tuple[_Changes, ...]]] = {
    #                            signal  sharp plane   weighted   volume   widefield                 other
    "fast":       (_FAST,        (_EXACT, {}, _BEAM,  _BEAM,     _BEAM,   _BEAM | _DECONVOLVED,     _CONVEX)),
    "balanced":   (Plan(),       (_EXACT, {}, _PLANE, _WEIGHTED, _VOLUME, _THOROUGH | _DECONVOLVED, _GRADUAL)),
    "best":       (_BEST,        (_EXACT, {}, _SLOW,  _SLOW,     _SLOW,   _SLOW | _DECONVOLVED,     _SLOWEST)),
    "algorithm2": (_ALGORITHM_2, (_EXACT, {}, _BEAM,  _BEAM,     _BEAM,   _BEAM | _WIDEFIELD,       _SOFT)),
    "paper":      (_PAPER,       (_EXACT, {}, {},     {},        {},      {},                       {})),
}

# What a start of the caller's changes. The longest steps of Algorithm 2 suit only a start from ADMM.
_SHORT_STEPS: _Changes = {name: getattr(Plan, name) for name in ("rho0", "tau", "tol", "least_gain")}
_BY_ADMM: _Changes = _SHORT_STEPS | {"method": "admm"}  # refinement alone needs the deconvolved start
# From the partition of an earlier result, refinement merges well, but without blur it misses most of the fine detail
# that a lower γ allows. Two steps of ADMM bring that in.
_REFINED: _Changes = {"method": "none"}
_TWO_STEPS: _Changes = {"method": "admm", "mu0": 1.5, "mu_growth": 3.0, "mu_end": 4.0, "gamma_factor": 1}
_STARTS: dict[Given, tuple[_Changes, ...]] = {
    #                    signal  sharp       plane         weighted      volume        widefield  other
    "image":            ({},     {},         _SHORT_STEPS, _SHORT_STEPS, _SHORT_STEPS, _BY_ADMM,  {}),
    "partition":        ({},     _REFINED,   _REFINED,     _REFINED,     _REFINED,     _REFINED,  _REFINED),
    "coarse partition": ({},     _TWO_STEPS, _REFINED,     _REFINED,     _REFINED,     _REFINED,  _REFINED),
}
# fmt: on
_ABOUT_THEIR_METHOD = "algorithm2", "paper"  # these presets run it from any start


def row(preset: str, kind: Kind, given: Given = None) -> Plan:
    """Return the plan that the table has for a preset, a kind of problem, and a start."""
    usual, changes = _TABLE[preset]
    column = _KINDS.index(kind)
    plan = replace(usual, **changes[column])
    if given is None or preset in _ABOUT_THEIR_METHOD:
        return plan
    return replace(plan, **_STARTS[given][column])


def kind_of(problem: QuadraticProblem, settings: SolverSettings) -> Kind:
    """Return the column of the table that a problem belongs in."""
    if problem.is_identity:
        refines = _TABLE[settings.preset][0].refine if settings.refine is None else settings.refine
        return "signal" if refines and problem.is_uniform and len(problem.lattice.steps) == 1 else "sharp"
    if problem.is_widefield and settings.init in (None, "widefield"):
        return "widefield"
    if not problem.is_blur:
        return "other"
    if len(problem.lattice.axes) > 2:
        return "volume"
    return "plane" if problem.weights is None else "weighted"


def make_plan(problem: QuadraticProblem, settings: SolverSettings, given: Given = None) -> Plan:
    """Return the preset's row for this problem, fitted to its blur and weights, with the user's overrides."""
    if settings.init == "widefield" and not problem.is_widefield:
        raise ValueError("The start “widefield” needs a widefield PSF with an empty border. Choose another (--init).")
    plan = _fitted(row(settings.preset, kind_of(problem, settings), _start_of(settings, given)), problem)
    if plan.method == "exact":
        return replace(plan, refine=True)
    if settings.coupling == "cyclic":
        plan = replace(plan, eta=PUBLISHED_CYCLIC_ETA)
    if settings.step_relaxation is not None and settings.step_relaxation < 1:
        plan = replace(plan, max_inner_steps=None)  # long steps diverge unless shorter ones follow
    if settings.method == "relaxed":  # as in the paper
        plan = replace(plan, init="landweber", step_relaxation=0.4, tol=1e-6)
    plan = replace(plan, **settings.model_dump(include={field.name for field in fields(plan)}, exclude_none=True))
    # ADMM on blocks only makes a start, and the beam search only serves where ADMM has made the lines smooth.
    plan = replace(
        plan, init="given" if given else plan.init, starts_coarsely=plan.starts_coarsely and plan.method != "admm"
    )
    return plan if "admm" in plan.stages else replace(plan, beam=0)


def _start_of(settings: SolverSettings, given: Given) -> Given:
    """Return the row of `_STARTS` that applies, or None if the run makes its usual start."""
    if given:
        return "image" if settings.refine is False else given  # only refinement can go on from a partition
    is_usual = settings.init in (None, "admm", "widefield") and settings.method != "relaxed"
    return None if is_usual else "image"


def _fitted(plan: Plan, problem: QuadraticProblem) -> Plan:
    softness = problem.sharpness**SOFTNESS_POWER
    plan = replace(plan, mu0=plan.mu0 * problem.sharpness**plan.mu0_power, mu_end=plan.mu_end * softness)
    if plan.is_published:
        blurring = min(problem.operators, key=lambda each: each.interior.is_identity)
        return replace(plan, step_relaxation=blurring.published_relaxation)
    beam = min(max(round(BEAM_BY_SHARPNESS / problem.sharpness), NARROWEST_BEAM), plan.beam)
    # Without the factor on μ, weakly weighted parts could not change.
    return replace(plan, rho0=plan.rho0 * softness, mu0=plan.mu0 * _least_weight(problem.weights), beam=beam)


def _least_weight(weights: np.ndarray | None) -> float:
    """Return a low percentile of the weights, divided by the largest. Missing pixels do not count."""
    if weights is None:
        return 1.0
    sample = weights.flat[sample_indices(weights.shape)]
    counted = sample[sample > MISSING_WEIGHT * weights.max()]
    return float(np.percentile(counted, LOW_WEIGHT_PERCENTILE) / weights.max()) if counted.size else 1.0
