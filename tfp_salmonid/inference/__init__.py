"""ADVI, curvature and HMC for any `Problem`. Nothing here knows about fish."""
