"""What each preset runs. docs/method.md explains the choices."""

from dataclasses import dataclass, fields, replace
from math import ceil, log

from napari_potts.model.settings import SolverSettings


@dataclass(frozen=True)
class Plan:
    """A preset with the user's overrides applied. ρ and μ are in units of ‖A‖²."""

    method: str = "penalty"
    init: str = "admm"
    mu0: float = 0.5
    mu_growth: float = 1.3
    mu_end: float = 12.0
    price_factor: float = 1.25  # on γ in ADMM: a quick schedule freezes in more borders than γ pays for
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
    rivals: int = 0
    annealing_rounds: int = 0

    @property
    def admm_steps(self) -> int:
        return max(ceil(log(self.mu_end / self.mu0, self.mu_growth)), 0) + 1


_PRESETS = {
    "fast": Plan(method="admm", mu0=0.8, mu_growth=1.55, mu_end=12, rounds=1),
    "balanced": Plan(),
    "best": Plan(mu_growth=1.15, rounds=12, rivals=16, annealing_rounds=16),
    "paper": Plan(init="adjoint", price_factor=1, rho0=1e-3, tau=1.05, max_inner_steps=None, tol=1e-6, refine=False),
}
# The paper's λ for each kind of operator.
_PUBLISHED_RELAXATION = {"identity": 0.55, "blur": 0.35, "motion": 0.25, "radon": 0.11, "matrix": 1.0}


def make_plan(settings: SolverSettings, kind: str, sharpness: float) -> Plan:
    """The plan for an operator of this `Operator.kind` and `Problem.sharpness`."""
    plan = _PRESETS[settings.preset]
    # The less the data says about a border, the softer the penalties must be that compete with it.
    softness = sharpness**1.5
    plan = replace(plan, mu0=plan.mu0 * softness, mu_end=plan.mu_end * softness)
    if settings.preset == "paper":
        plan = replace(plan, step_relaxation=_PUBLISHED_RELAXATION[kind])
    else:
        plan = replace(plan, rho0=plan.rho0 * softness, price_factor=plan.price_factor if kind == "identity" else 1.1)
    if settings.preset == "best" and kind != "identity":  # crossing two solutions needs a data term without blur
        plan = replace(plan, mu0=plan.mu0 / 4, mu_growth=1.04, price_factor=1, rivals=0, annealing_rounds=30)
    if settings.coupling == "cyclic":
        plan = replace(plan, eta=0.98)
    if settings.step_relaxation is not None and settings.step_relaxation < 1:
        plan = replace(plan, max_inner_steps=None)  # long steps diverge unless shorter ones follow
    if settings.method == "relaxed":
        plan = replace(plan, init="landweber", step_relaxation=0.4, tol=1e-6)
    given = {field.name: getattr(settings, field.name, None) for field in fields(plan)}
    return replace(plan, **{name: value for name, value in given.items() if value is not None})
