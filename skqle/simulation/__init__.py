"""Parameter spaces, space-filling points, seeds, and the runner that calls simulators.

Nothing is imported here, so that a worker process loads `_worker` and NumPy alone.
"""
