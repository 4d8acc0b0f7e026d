"""Each serial part, byte for byte, to stand behind its real driver."""
