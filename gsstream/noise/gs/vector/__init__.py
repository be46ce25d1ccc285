"""The GS recursion on SIMD vectors. The tests hold it to `gs/reference.py`, which is plain.

Random numbers have addresses (`variates`). Sample n uses the 128 bits that Philox4x32-10 gives for
counter n, with the seed as its key. They make an exponential E, an angle θ and a uniform for the
choice. The Gaussian part has the radius √(2E), the Student part √(ν (exp(2E/ν) - 1)), and the rails
are the radius times cos θ and sin θ.

A step costs O(p) (`step`). A lattice filter keeps the backward prediction errors of the past. The
prediction δ is a weighted sum of these, and q of their squares.

Lanes run side by side from a guessed past, and are then mended (`lanes`). Two copies of the chain
with the same random numbers soon become identical, because a run of background wipes out the past
and a burst forgets it by degrees. They meet late, or never, at high orders with strong correlation
and very long bursts; the worst case is as slow as one lane. With threads, each computes a whole
later block from a guess, which the caller mends in the same way (`lookahead`).

Channels come in pairs of rails. Pair j has the counter (n, j), and the first pair's choice holds
for all. Given the pairs before it, a pair is Student again, with ν + 2j and a scale that they have
widened. Beyond four rails, lanes would seldom meet, so `wide` puts the rails in the lanes.

The past, δ and q are in float64. The Student scale and each sample's departure from δ have the
range of float64 but only the digits of the dtype, which lets lanes meet sooner. In units of its
epsilon, the series of `elementary` have relative errors below 2 for log x, 2 + t/2 for √(eᵗ - 1),
and 2.5 for cos θ, also next to its zeros.
"""
