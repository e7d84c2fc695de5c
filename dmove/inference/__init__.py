"""Likelihoods and samplers: arrays and a random generator in, arrays out."""
