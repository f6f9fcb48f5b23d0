//! Why a node could not start, or had to stop.

use std::fmt::Display;

/// Why a node could not start, or had to stop.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// A setting, or a file that one names, is wrong or unsafe.
    #[error("{0}")]
    Setting(String),
    /// The machine refused something: a port, a lock, the disk.
    #[error("{0}")]
    System(String),
}

impl NodeError {
    /// For `map_err`: what was being done, then the cause.
    pub(super) fn setting<E: Display>(doing: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Setting(format!("{doing}: {cause}"))
    }

    pub(super) fn system<E: Display>(doing: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::System(format!("{doing}: {cause}"))
    }
}
