"""ADMM's solves, as products in the Fourier domain.

A channel's half spectrum is cut into *strips* of one vector of frequencies along the rows. A strip
is contiguous, with an `fft.ELEMENT` for each line of the channel. There are three passes:

1. Two vectors' worth of lines are transposed into the lanes, as real and imaginary parts, and
   transformed. Their spectra are pulled apart, and transposed into the strips.
2. Each strip is transformed along the other axes, multiplied, and transformed back. Without a blur,
   running averages stand in for all that along the columns.
3. The first pass is undone.
"""
