//! A time stamp is a hint: changes that it does not show are saved all the same.
