"""The models hold the physics. The statistics see them through `interface.py` alone."""
