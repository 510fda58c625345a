"""Python round the loop: chunks, threads and devices, compiled programs."""
