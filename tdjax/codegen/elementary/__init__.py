"""Elementary functions of vectors, which LLVM would compute one number at a time.

Each reduces its argument to a short interval, and evaluates a polynomial there. The polynomials are
fitted when they are first needed, in `polynomials.py`, so no table of coefficients is kept.
"""
