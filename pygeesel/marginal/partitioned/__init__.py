"""A GEE on a Dask frame, from the sums that each partition of whole clusters returns."""
