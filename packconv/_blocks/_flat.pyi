# The module has a C interface only; see _flat.pxd.
