"""Studies on simulated data: where to put a meter, and how accurate the methods are."""
