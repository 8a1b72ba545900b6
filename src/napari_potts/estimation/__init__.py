"""Every automatic choice about a problem, and every warning about its input. `choices.estimate` makes them all."""
