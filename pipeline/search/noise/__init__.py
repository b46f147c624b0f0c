"""Following the noise: what is learnt from, and when the filters must be made again."""
