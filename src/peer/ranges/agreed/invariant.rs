//! What must hold as long as every peer tells the truth.

#[cfg(test)]
thread_local! {
    /// For a test that damages messages on purpose.
    pub(crate) static PEERS_MAY_LIE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Returns whether it `holds`. A test stops at the cause. A node must not, since a peer could then stop it.
#[track_caller]
pub(super) fn check(holds: bool, otherwise: &str) -> bool {
    if !holds {
        tracing::error!("{otherwise}; this is a bug, or another node is damaged");
        #[cfg(test)]
        assert!(PEERS_MAY_LIE.get(), "{otherwise}");
    }
    holds
}
