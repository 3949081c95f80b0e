"""Integrands with known answers, which the scripts share."""
