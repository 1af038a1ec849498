"""Balances of nonlinear flows, solved step by step in time, with their exact derivatives."""
