"""Reads the structure of a traced function, so that a bare function gets the form of a known one.

The program becomes a `graph` of flat vectors. Weights are followed back from its output through the
`linear` primitives to the `terms` of the sum. Each is then an entrywise expression of an `affine` value
(`pieces`, `closed`, `formulas`), one of the `norms`, one of the `conditions`, or left to autodiff.
What has no closed form is proved convex by `convexity`, or else probed.
"""

from jaxgap.reader.read import read

__all__ = ["read"]
