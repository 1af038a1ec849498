"""The errors that the data have beyond the stated ones, fitted with the kernel."""
