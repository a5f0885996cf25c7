"""ADMM over a list of terms. `solver` has the iteration."""
