"""Standard errors, from the sandwich H⁻¹ M H⁻¹ of a Hessian H and a meat M."""
