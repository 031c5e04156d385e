"""From the caller's arrays to standardised curves on a device, and back."""
