"""What every problem class shares: the driver, the termination rule and the derivative."""
