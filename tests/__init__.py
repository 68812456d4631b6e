"""A regular package, or an installed one named `tests` would take its place in workers."""
