"""Groundwater flow on continuous linear elements, for cells too skewed for two-point fluxes."""
