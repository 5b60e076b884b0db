"""The source that makes a model known to the driver.

Its three files are compiled and cached apart, so trying another change of law compiles little.
"""
