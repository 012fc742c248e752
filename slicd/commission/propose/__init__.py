"""`slicd init`: from phasors to line ends, lines, buses and the text of a configuration."""
