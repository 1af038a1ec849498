"""The forward models of groundwater flow, one for each engine, and the system that they solve."""
