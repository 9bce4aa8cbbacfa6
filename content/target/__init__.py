"""The receiving side: plans a delivery, verifies chunks, and writes folders, devices and pipes."""
