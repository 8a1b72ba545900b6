"""The problem that the solvers minimise, and its solution. This package obeys the `Estimates`, and guesses nothing.

- `Inputs` holds the caller's arrays, and `Observation` checks them.
- `Estimates` holds every number that defines the energy. The package `estimation` chooses them.
- `Problem` is that energy: a `DataTerm`, with one of the `losses` for each channel, the bounds, and γ.
- The solvers know only weighted squares. So a problem gives them a `QuadraticProblem` for each pass.
- `Result` presents the solution in the caller's units.
"""
