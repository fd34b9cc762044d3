"""What all models share: the likelihood interface, the two parametric fits, and saving."""
