"""What lasts over the whole window: constant coefficients and pair effects.

One joint fit over all times finds them. The fits at single times then hold them.
"""
