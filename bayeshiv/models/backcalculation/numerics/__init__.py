"""The back-calculation's kernel, its two optimisers, and sums of times on treatment."""
