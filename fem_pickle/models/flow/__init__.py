"""Groundwater flow by two-point fluxes."""
