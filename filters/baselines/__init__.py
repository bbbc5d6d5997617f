"""The known methods that ours are compared with: SIR, the Kalman filters and 4D-Var."""
