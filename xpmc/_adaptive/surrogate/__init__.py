"""Estimates from a few hundred runs of a slow model: a regression of its values, which fresh runs then correct."""
