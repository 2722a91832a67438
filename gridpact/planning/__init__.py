"""Looking ahead: a home's forecast, and the site's target for a slot. Nothing here does I/O."""
