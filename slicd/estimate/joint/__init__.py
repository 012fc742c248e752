"""The joint estimator: one sparse fit of all the factors and line parameters of an island."""
