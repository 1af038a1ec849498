"""The equations of a MODFLOW 6 groundwater-flow model, as laws of the stepping core."""
