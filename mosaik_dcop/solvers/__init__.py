"""One package per paper: a problem in, a solution out."""
