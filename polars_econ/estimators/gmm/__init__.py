"""Estimation from moment conditions: GMM, empirical likelihood and exponential tilting."""
