"""From the caller's data to one well-posed problem, and back to a `Result`."""
