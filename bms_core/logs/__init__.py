"""Reading, writing and resampling measured logs."""
