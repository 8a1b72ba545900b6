"""The paper's algorithms, their starts, and ADMM. Each is a generator of steps."""
