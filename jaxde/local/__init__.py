"""Local searches: BFGS, SQP, Levenberg–Marquardt, and what their line searches share."""
