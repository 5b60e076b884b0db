"""The driver that all fleets share. Numba compiles it once on a machine; nothing else imports it.

After a fault, functions return as soon as is convenient, and their results are not used.
"""
