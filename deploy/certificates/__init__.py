"""A site's keys and certificates: issuing, keeping, renewing and revoking them."""
