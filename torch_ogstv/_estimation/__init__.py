"""Estimating the noise in the data, and the ``lam`` that suits it."""
