"""Step 5: find each curve's labels, and subtract its blanks."""
