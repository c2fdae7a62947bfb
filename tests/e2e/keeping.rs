//! What is kept: policies, holds, and the alarm when a folder is ruined.
