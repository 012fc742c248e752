"""IEEE C37.118 (2005 and 2011): bytes in, arrays out, and the reverse. No I/O."""
