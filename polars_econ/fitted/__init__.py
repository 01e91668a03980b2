"""What users hold: `Fit`, `Fits`, and the functions that take them. It calls down to `results` and `report`."""
