"""The Kalman filter that every Gaussian method runs, and the features that wrap or vary it."""
