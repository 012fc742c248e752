"""Estimators: the paper's method (`slic`) and the joint fit."""
