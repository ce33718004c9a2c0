"""The parts of `bms verify`: what a safety reviewer asks of the C, each by an outside tool."""
