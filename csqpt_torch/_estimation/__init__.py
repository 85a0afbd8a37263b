"""The model, the likelihood, the solvers and the certificate."""
