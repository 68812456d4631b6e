"""The problems that all studies share, in a module for each kind.

Every problem has a `name` and a flag, `held_back`. The flag is set only if the problem played no
part in choosing a method or a default. Whoever tunes on a problem must clear its flag.
"""
