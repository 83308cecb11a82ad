"""What is worked out for a whole image when the phase is fitted: the scanner's errors, fat, and doubtful phase."""
