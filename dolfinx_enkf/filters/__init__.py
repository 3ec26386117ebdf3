"""The forecast and analysis loop, and a short file for each estimator."""
