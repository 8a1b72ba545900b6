"""The presets: the solver and the schedule that each one runs. docs/method.md explains the choices."""

from dataclasses import dataclass, fields, replace
from math import ceil, log
from typing import NamedTuple

from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator

SOFTNESS_POWER = 1.5  # μ and ρ scale with sharpness to this power: the more blur, the lower they must be
BLURRED_GAMMA_FACTOR = 1.1  # `Plan.gamma_factor` if A is not the identity
# Under blur the lines are smooth, and a beam search needs few candidates. The faint slopes of a wide blur need more.
NARROWEST_BEAM, WIDEST_BEAM = 8, 16
BEAM_BY_SHARPNESS = 0.55  # divided by the sharpness, this gives about two candidates for each pixel of σ
# In a blurred volume "balanced" takes longer steps and a beam search, and a third round of refinement in later passes.
# In a plane these shortcuts would raise the energy by up to 2%, so there only "fast" has the beam search.
VOLUME_MU_GROWTH = 1.4
VOLUME_TAU = 4.0
BLURRED_LEAST_GAIN = 3e-4  # the later rounds of refinement mostly gain a hundredth of a percent
PUBLISHED_CYCLIC_ETA = 0.98  # the paper's η for the cyclic coupling


@dataclass(frozen=True)
class Plan:
    """Holds a preset with the user's overrides applied. ρ and μ are in units of ‖A‖².

    A field with the name of a setting means the same; see `SolverSettings`. For a widefield stack `init` is "widefield"
    (see `refinement.widefield`) and `method` is "none", since refinement does better from that start alone.
    """

    method: str = "penalty"
    init: str = "admm"
    mu0: float = 0.5
    mu_growth: float = 1.3
    mu_end: float = 12.0
    starts_coarsely: bool = False  # in a blurred volume; see `solvers.coarse`
    gamma_factor: float = 1.25  # on γ in ADMM, since a quick schedule leaves more borders than is optimal for γ
    beam: int = 0  # candidates in the line solver's beam search, in ADMM and after it; see `kernels.potts1d`
    rho0: float = 1.5
    tau: float = 2.5
    eta: float = 0.95
    step_relaxation: float = 1.0
    max_inner_steps: int | None = 1
    epsilon: float | None = None
    tol: float = 2e-3
    max_iterations: int = 100_000
    refine: bool = True
    refit: bool = False
    rounds: int = 7  # of refinement
    least_gain: float = 0.0  # of the energy; refinement ends once two rounds together have gained less
    restarts: int = 0  # further solutions that refinement takes the better parts of
    annealing_rounds: int = 0
    deconvolution_steps: int = 40  # of Richardson–Lucy, in the start for a widefield stack
    pass_rounds: int = 2  # of refinement, in each pass after the first

    @property
    def admm_steps(self) -> int:
        """Return the number of steps that take μ from `mu0` to `mu_end`."""
        return max(ceil(log(self.mu_end / self.mu0, self.mu_growth)), 0) + 1

    @property
    def unused(self) -> set[str]:
        """Return the names of the settings that have no effect on this plan."""
        is_used_if = {
            ("rho0", "tau", "eta", "max_inner_steps"): self.method == "penalty",
            ("epsilon",): self.method == "relaxed",
            ("step_relaxation", "coupling"): self.method in ("penalty", "relaxed"),
            ("mu0", "mu_growth"): "admm" in (self.method, self.init),
            ("refit",): not self.refine,
        }
        return {name for names, is_used in is_used_if.items() if not is_used for name in names}


_PRESETS = {
    "fast": Plan(method="admm", mu0=0.8, mu_growth=1.55, mu_end=12, rounds=1, deconvolution_steps=30, pass_rounds=1),
    "balanced": Plan(starts_coarsely=True),
    "best": Plan(mu_growth=1.15, rounds=12, restarts=16, annealing_rounds=16, deconvolution_steps=60, pass_rounds=4),
    "algorithm2": Plan(init="filled", rho0=0.05, tau=1.15, rounds=3),
    "paper": Plan(init="adjoint", gamma_factor=1, rho0=1e-3, tau=1.05, max_inner_steps=None, tol=1e-6, refine=False),
}
QUICKEST = _PRESETS["fast"]


class ProblemTraits(NamedTuple):
    """Holds what a plan is adapted to: the operator that blurs most, and some properties of the `Problem`."""

    operator: Operator
    sharpness: float
    least_weight: float
    is_widefield: bool
    is_volume: bool = False


def make_plan(settings: SolverSettings, traits: ProblemTraits) -> Plan:
    """Return the preset, adapted to the problem, with the user's overrides."""
    plan = _fitted_preset(settings.preset, traits)
    if settings.preset != "paper":
        plan = replace(plan, mu0=plan.mu0 * traits.least_weight)  # or weakly weighted parts could not change
        if traits.is_widefield and settings.init is None:
            plan = replace(plan, init="widefield", method="penalty" if settings.preset == "algorithm2" else "none")
    if settings.coupling == "cyclic":
        plan = replace(plan, eta=PUBLISHED_CYCLIC_ETA)
    if settings.step_relaxation is not None and settings.step_relaxation < 1:
        plan = replace(plan, max_inner_steps=None)  # long steps diverge unless shorter ones follow
    if settings.method == "relaxed":  # as in the paper
        plan = replace(plan, init="landweber", step_relaxation=0.4, tol=1e-6)
    overrides = settings.model_dump(include={field.name for field in fields(plan)}, exclude_none=True)
    return replace(plan, **overrides)


def _fitted_preset(preset: str, traits: ProblemTraits) -> Plan:
    operator, sharpness = traits.operator, traits.sharpness
    plan = _PRESETS[preset]
    softness = sharpness**SOFTNESS_POWER
    plan = replace(plan, mu0=plan.mu0 * softness, mu_end=plan.mu_end * softness)
    if preset == "paper":
        return replace(plan, step_relaxation=operator.published_relaxation)
    plan = replace(plan, rho0=plan.rho0 * softness)
    if operator.is_identity:
        return plan
    if preset == "best":  # crossover needs a data term without blur, so the time goes into a slow start
        return replace(plan, mu0=plan.mu0 / 4, mu_growth=1.04, gamma_factor=1, restarts=0, annealing_rounds=30)
    plan = replace(plan, gamma_factor=BLURRED_GAMMA_FACTOR)
    if not operator.gives_image:
        return plan
    if preset == "balanced":
        plan = replace(plan, least_gain=BLURRED_LEAST_GAIN)
        if not traits.is_volume:
            return plan
        plan = replace(plan, mu_growth=VOLUME_MU_GROWTH, tau=VOLUME_TAU, pass_rounds=3)
    return replace(plan, beam=min(max(round(BEAM_BY_SHARPNESS / sharpness), NARROWEST_BEAM), WIDEST_BEAM))
