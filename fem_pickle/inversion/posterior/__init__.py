"""Error bars, realisations, validation and the design of new wells."""
