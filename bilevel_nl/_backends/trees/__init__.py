"""The drivers for the trees of HiGHS and SCIP."""
