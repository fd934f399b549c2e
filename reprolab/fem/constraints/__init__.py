"""What holds a state in place. Other rooms solve through `Constraints` alone."""
