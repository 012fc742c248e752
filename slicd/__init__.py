"""Instrument transformer calibration and line parameters from PMU data."""
