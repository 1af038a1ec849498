"""The packages of a MODFLOW 6 flow model are written as laws for the stepped engine."""
