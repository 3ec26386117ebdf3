"""What the ocean demos need besides the filter: flags, the stored truth, sweeps and figures."""
