"""Use a whole record: for earlier states, for the parameters, and for the noise levels."""
