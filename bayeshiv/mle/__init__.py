"""The frequentist engine: the maximum of a study's likelihood, and its profiles."""
