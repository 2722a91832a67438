"""What nodes store, and what follows from it: bills, statements, exports and replay."""
