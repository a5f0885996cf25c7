"""MM, FBS, ADMM and FISTA as steps, with one loop and one implicit adjoint for all of them."""
