"""The host's loops: each algorithm's run and its gradient, written once for every set of kernels.

A run takes its data in the units ``entry``, and forms its result in the units ``exit``. Without an
``entry`` the data is already normalised, and without an ``exit`` no result is formed. It returns
the result, its `progress` over a `Course`'s window as two tensors, and then its normalised state.
Whatever it does not form is `absent`.

Given a ``tape``, a run appends what its gradient needs besides its operands and its last state. The
gradient returns a tensor for each ``needed`` name in the operator's schema.

A set of kernels may also have ``whole_runs``: by the name of a run, a `WholeRun` that stands in for
its loop.
"""
