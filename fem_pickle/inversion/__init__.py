"""Estimators, and what they share: the ensemble, the TAO driver, uncertainty."""
