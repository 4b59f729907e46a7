# The module has a C interface only; see _cutting.pxd.
