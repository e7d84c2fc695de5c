"""Compiled slice steps on compact likelihoods, for one animal alone and for the joint route."""
