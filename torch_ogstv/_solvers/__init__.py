"""MM, FBS and ADMM as steps, with one loop and one implicit adjoint for all of them."""
