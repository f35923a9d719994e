"""Phase-shifter boards on serial ports."""
