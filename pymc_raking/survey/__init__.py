"""Survey data as numbers: samples, sampling designs, published margins and calibration."""
