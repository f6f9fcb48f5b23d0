//! One case of the protocol at a time.
