"""A homogeneous medium is fitted first, where no sample or setting gives the level of log_k."""
