//! `lookback usage`: what takes the room, and what would free it.
