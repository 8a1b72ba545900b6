"""Turning the caller's data into the problem that the solvers minimise, and their solution into a `Result`.

`run.Run` takes these steps in this order, and no step changes what an earlier one made:

1. `Inputs` holds the caller's arrays, unchecked.
2. `Observation` checks them. It measures the intensity range and the noise, and from the range derives the `Units`
   that scale the data to about 0 to 1 for the solvers.
3. `Preprocessed` holds the scaled data and the `ForwardModel`, which is the operators on the pixel grid. Both the
   choice of γ and the first problem need these two, so they are computed once.
4. `run.estimate` chooses γ unless it is set, and collects γ, the range, the noise and the warnings as `Estimates`.
   A tile or a preview has the estimates of the whole image among its inputs, and uses those instead of its own.
5. If the specimen continues beyond the image, `margin` pads the data, and steps 2 and 3 are applied to the padded data
   with the estimates of step 4.
6. `ProblemBuilder` adds the bounds on the values and γ, and builds a `Problem`. That is all that the solvers see.
7. `Result` presents the solution in the caller's units.

A `Problem` always has a weighted least-squares data term. Shot noise, outliers, saturation and a smooth `background`
need another one, so `DataTerm` approximates it by least squares near the current solution. The builder then makes one
more `Problem` for each of a few short further passes.
"""
