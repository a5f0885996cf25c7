"""MM, FBS, ADMM and primal-dual steps, with one loop and one implicit adjoint for all."""
