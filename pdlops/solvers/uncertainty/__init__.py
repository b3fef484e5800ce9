"""How far a solution can be trusted: its spread under the noise, and what the data allow."""
