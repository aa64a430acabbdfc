"""A primal-dual interior-point method with a filter (Wächter and Biegler 2006). Start at `step.py`.

With slacks `s` and `z = (x, s)`, the problem is to minimise `f(x)` with `c(x) − s = 0` and `z`
within its limits. A barrier problem minimises `φ = f − μ Σ log(gaps)` in its place, and `θ` is the
norm of the residual `c − s`. Section numbers are the paper's.

Where the paper compares with a constant in the user's units, this compares two changes of the
objective. Its `μ` is Mehrotra's, and it ends with a crossover to the active set.
"""
