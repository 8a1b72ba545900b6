"""Solvers: the algorithms of Kiefer, Storath and Weinmann (arXiv:1812.00862, "the paper"), ADMM, and their starts.

Each solver of the Potts problem is a generator that yields a `Step` after each iteration. presets.py has the
table of which stages each preset runs, stages.py runs them, and run.py turns their steps into results.
"""
