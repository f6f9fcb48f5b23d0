//! A result that may have to wait for a disk.

/// What was in the store when the read was asked for.
pub(crate) enum Read<T> {
    Done(T),
    /// It may wait for a disk.
    Pending(Box<dyn FnOnce() -> T + Send>),
}

impl<T: 'static> Read<T> {
    pub(crate) fn map<U>(self, then: impl FnOnce(T) -> U + Send + 'static) -> Read<U> {
        match self {
            Self::Done(found) => Read::Done(then(found)),
            Self::Pending(work) => Read::Pending(Box::new(move || then(work()))),
        }
    }

    pub(crate) fn wait(self) -> T {
        match self {
            Self::Done(found) => found,
            Self::Pending(work) => work(),
        }
    }
}
