"""Each of the five papers' results, made again and set beside the published ones."""
