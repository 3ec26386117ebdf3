"""The cheap levels: where their members live, how they advance, and the check on them."""
