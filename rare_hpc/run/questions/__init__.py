"""The questions of a safety case that take several runs. Each is serial code on rank 0.

Every run has a folder of its own, and what is run next depends on the results so far alone. So a
question resumes by being asked again.
"""
