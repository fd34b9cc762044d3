"""Plain typed values that import no engine: the study, its likelihoods, parameters, priors and outputs."""
