"""What can be measured on any noise, with no model of it.

In an array of samples, NaN marks a gap, and no burst, window or segment spans one. A class that
takes a stream buffer by buffer is told of a gap through its `gap` method. Its `forget(factor)`
multiplies the weight of all that it has counted.
"""
