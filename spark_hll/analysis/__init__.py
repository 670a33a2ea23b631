"""Questions that a table of sketches answers in one call: a file for each public function."""
