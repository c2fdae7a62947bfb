//! Disks that move, are swapped, or are plugged in while the agent runs.
