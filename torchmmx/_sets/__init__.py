"""The uncertainty sets Y, and the charts through which the inner search sees them."""
