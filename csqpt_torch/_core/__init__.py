"""The numerical core. It knows no detector, no experiment and no file.

One step of a fit is `Maximiser.advance` (maximise.py), `Solver.step` (solvers/), and then `rer_update` (update.py),
which is E ← Λ⁻¹RERΛ⁻¹. likelihood.py gives R, and certificate.py the bound on what is left to gain.
"""
