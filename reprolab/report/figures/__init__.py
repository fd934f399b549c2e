"""What the questions' figures are drawn with."""
