//! A source belongs to one installation, and to the mount that its folder lay on.
