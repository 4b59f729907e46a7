"""The compiled parts of the patch."""

cimport numpy as cnp

cnp.import_array()

include "gate.pxi"
include "ties/ordered.pxi"
include "ties/probe.pxi"
include "ties/scan.pxi"
