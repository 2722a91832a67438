"""What an energy community does with its grid operator's files: share, reconcile, and send keys back."""
